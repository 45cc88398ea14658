//! A job's tasks that could start now.

use super::groups::Groups;

/// Keeps its sums up to date, so that nothing has to look at all of a large job's groups.
#[derive(Clone, Debug)]
pub struct Waiting {
    groups: Groups,
    by_group: Vec<u32>,
    /// For each band: its tasks, and how many of its first members have none.
    by_band: Vec<(u32, usize)>,
    total: u32,
}

impl Waiting {
    pub fn new(groups: &Groups, by_group: Vec<u32>) -> Self {
        let mut by_band = vec![(0, 0); groups.bands()];
        groups.iter().zip(&by_group).for_each(|(group, tasks)| by_band[group.band()].0 += tasks);
        Self { groups: groups.clone(), total: by_group.iter().sum(), by_group, by_band }
    }

    pub fn all(groups: &Groups) -> Self {
        Self::new(groups, groups.iter().map(|group| group.count).collect())
    }

    pub fn total(&self) -> u32 {
        self.total
    }

    pub fn of(&self, group: usize) -> u32 {
        self.by_group[group]
    }

    /// The groups that have any, and how many.
    pub fn groups(&self) -> impl Iterator<Item = (usize, u32)> {
        self.by_group.iter().copied().enumerate().filter(|(_, tasks)| *tasks > 0)
    }

    /// The same by band, each under the name of its longest group.
    pub fn bands(&self) -> impl Iterator<Item = (usize, u32)> {
        let bands = self.by_band.iter().enumerate().filter(|(_, (tasks, _))| *tasks > 0);
        bands.map(|(band, (tasks, _))| (self.groups.members(band)[0], *tasks))
    }

    /// The group of the band's next task, longest first, once `skipped` have been taken.
    pub fn next_in(&self, band: usize, mut skipped: u32) -> Option<usize> {
        let (_, first) = self.by_band.get(band).filter(|(tasks, _)| *tasks > skipped)?;
        self.groups.members(band)[*first..].iter().copied().find(|group| {
            let is_found = skipped < self.by_group[*group];
            skipped = skipped.saturating_sub(self.by_group[*group]);
            is_found
        })
    }

    pub fn put_back(&mut self, group: usize) {
        let (tasks, first) = &mut self.by_band[self.groups[group].band()];
        (*tasks, *first, self.total) = (*tasks + 1, 0, self.total + 1);
        self.by_group[group] += 1;
    }

    /// The group must have a task waiting.
    pub fn take(&mut self, group: usize) {
        let band = self.groups[group].band();
        let (tasks, first) = &mut self.by_band[band];
        (*tasks, self.total) = (*tasks - 1, self.total - 1);
        self.by_group[group] -= 1;
        *first += self.groups.members(band)[*first..].iter().take_while(|group| self.by_group[**group] == 0).count();
    }
}
