//! Cuts a pod's log into those of its tasks, and each of those to size, as it streams past.

use std::collections::{BTreeMap, VecDeque};

use bytes::Bytes;

/// A task's log keeps this much, half of it from each end.
pub const MOST_BYTES: usize = 1 << 20;
/// Once the tasks of one pod have kept this much together, each further one keeps only [`LEAST_BYTES`].
pub const MOST_BYTES_PER_POD: usize = 8 << 20;
const LEAST_BYTES: usize = 512;
/// The launcher's mark, such as `[12] `, is no longer than this.
const LONGEST_MARK: usize = 13;

struct Clip {
    half: usize,
    head: Vec<u8>,
    tail: VecDeque<u8>,
    left_out: u64,
}

impl Clip {
    fn new(most: usize) -> Self {
        Self { half: most / 2, head: Vec::new(), tail: VecDeque::new(), left_out: 0 }
    }

    fn len(&self) -> usize {
        self.head.len() + self.tail.len()
    }

    fn push(&mut self, bytes: &[u8]) {
        let (first, rest) = bytes.split_at(bytes.len().min(self.half - self.head.len()));
        self.head.extend(first);
        let kept = &rest[rest.len().saturating_sub(self.half)..];
        let old = (self.tail.len() + kept.len()).saturating_sub(self.half);
        self.tail.drain(..old);
        self.tail.extend(kept);
        self.left_out += (old + rest.len() - kept.len()) as u64;
    }

    fn finish(mut self) -> Bytes {
        if self.left_out > 0 {
            self.head.extend(format!("\n[burstline left out {} bytes here]\n", self.left_out).bytes());
        }
        self.head.extend(self.tail);
        self.head.shrink_to_fit();
        self.head.into()
    }
}

/// It takes the launcher's marks off the lines of a pod that several tasks share.
#[derive(Default)]
pub struct Unmarker {
    /// A line has begun with this, which may yet turn out to be a mark.
    start: Vec<u8>,
    is_in_a_line: bool,
    task: Option<u32>,
}

impl Unmarker {
    /// It hands on each piece with its task. A line with no mark goes with the one before.
    pub fn push(&mut self, mut bytes: &[u8], mut take: impl FnMut(Option<u32>, &[u8])) {
        while let Some((&byte, rest)) = bytes.split_first() {
            if self.is_in_a_line {
                let end = bytes.iter().position(|byte| *byte == b'\n');
                let piece;
                (piece, bytes) = bytes.split_at(end.map_or(bytes.len(), |at| at + 1));
                take(self.task, piece);
                self.is_in_a_line = end.is_none();
                continue;
            }
            bytes = rest;
            self.start.push(byte);
            if let Some(task) = mark_in(&self.start) {
                (self.task, self.is_in_a_line) = (Some(task), true);
                self.start.clear();
            } else if byte == b'\n' || self.start.len() >= LONGEST_MARK {
                take(self.task, &std::mem::take(&mut self.start));
                self.is_in_a_line = byte != b'\n';
            }
        }
    }
}

fn mark_in(start: &[u8]) -> Option<u32> {
    str::from_utf8(start.strip_prefix(b"[")?.strip_suffix(b"] ")?).ok()?.parse().ok()
}

/// It collects the logs of one pod's tasks in bounded memory.
pub struct Collector {
    /// These are the tasks' numbers, in order.
    tasks: Vec<u32>,
    unmarker: Option<Unmarker>,
    clips: BTreeMap<u32, Clip>,
    kept: usize,
}

impl Collector {
    /// The lines of a pod that has a launcher are marked.
    pub fn new(tasks: Vec<u32>, is_marked: bool) -> Self {
        Self { tasks, unmarker: is_marked.then(Unmarker::default), clips: BTreeMap::new(), kept: 0 }
    }

    pub fn push(&mut self, bytes: &[u8]) {
        let Self { tasks, unmarker, clips, kept } = self;
        let mut take = |task: Option<u32>, piece: &[u8]| {
            // The launcher's own complaints come before any mark, and go with the first task.
            let Some(task) = task.filter(|task| tasks.binary_search(task).is_ok()).or(tasks.first().copied()) else {
                return;
            };
            let has_room = *kept < MOST_BYTES_PER_POD;
            let clip = clips.entry(task).or_insert_with(|| Clip::new(if has_room { MOST_BYTES } else { LEAST_BYTES }));
            if !has_room {
                // Tasks' lines can alternate, so one that has begun must stop growing too.
                clip.half = clip.half.min(clip.head.len().max(LEAST_BYTES / 2).max(clip.tail.len()));
            }
            let before = clip.len();
            clip.push(piece);
            *kept += clip.len() - before;
        };
        match unmarker {
            Some(unmarker) => unmarker.push(bytes, take),
            None => take(None, bytes),
        }
    }

    /// A task that has printed nothing is left out.
    pub fn finish(mut self) -> BTreeMap<u32, Bytes> {
        if self.unmarker.as_ref().is_some_and(|unmarker| !unmarker.start.is_empty()) {
            self.push(b"\n");
        }
        self.clips.into_iter().map(|(task, clip)| (task, clip.finish())).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn collected(tasks: &[u32], is_marked: bool, log: &[u8], chunk: usize) -> BTreeMap<u32, Bytes> {
        let mut collector = Collector::new(tasks.to_vec(), is_marked);
        log.chunks(chunk).for_each(|piece| collector.push(piece));
        collector.finish()
    }

    #[test]
    fn a_long_log_keeps_both_ends_and_says_what_it_lacks() {
        let log: Vec<u8> = (0..3 * MOST_BYTES).map(|at| (at % 251) as u8).collect();
        let (half, gap) = (MOST_BYTES / 2, format!("\n[burstline left out {} bytes here]\n", 2 * MOST_BYTES));
        for chunk in [999, log.len()] {
            let expected = [&log[..half], gap.as_bytes(), &log[log.len() - half..]].concat();
            assert!(collected(&[7], false, &log, chunk)[&7] == expected);
            assert!(collected(&[7], false, &log[..MOST_BYTES], chunk)[&7] == log[..MOST_BYTES]);
        }
    }

    #[test]
    fn each_task_of_a_pod_gets_its_own_lines_wherever_the_stream_is_cut() {
        let log = b"oops\n[2] one\n[10] [2] looks marked\n[2] \n[2] \xff two\nno mark, and a long line\n[10] end";
        for chunk in 1..log.len() {
            let logs = collected(&[2, 5, 10], true, log, chunk);
            assert_eq!(logs[&2], &b"oops\none\n\n\xff two\nno mark, and a long line\n"[..]);
            assert_eq!((&logs[&10][..], logs.get(&5)), (&b"[2] looks marked\nend"[..], None));
        }
        assert_eq!(collected(&[2], false, b"[2] mine\n", 3)[&2], "[2] mine\n");
    }

    #[test]
    fn a_pod_of_many_talkative_tasks_takes_bounded_memory_and_each_keeps_its_last_line() {
        let (tasks, line) = (Vec::from_iter(0..40), "x".repeat(10_000));
        let mut collector = Collector::new(tasks.clone(), true);
        for (round, task) in (0..100).flat_map(|round| tasks.iter().map(move |task| (round, task))) {
            collector.push(format!("[{task}] {line} {round}\n").as_bytes());
        }
        let logs = collector.finish();
        assert!(logs.values().map(Bytes::len).sum::<usize>() < 2 * MOST_BYTES_PER_POD + MOST_BYTES);
        assert!(logs.len() == 40 && logs.values().all(|log| log.ends_with(b"x 99\n")));
    }
}
