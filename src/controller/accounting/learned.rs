//! What the cluster has learned, in a ConfigMap of its own. All of it can be learned again, so nothing waits for it.

use std::sync::Arc;

use k8s_openapi::api::core::v1::ConfigMap;
use serde::{Deserialize, Deserializer, Serialize};
use tracing::warn;

use super::config_map::{KeptConfigMap, News};
use super::ledger::Ledger;
use crate::controller::address::{Address, Unreadable};
use crate::controller::change::Change;
use crate::controller::replies::ConfigMapReply;
use crate::controller::reports::Measurement;
use crate::controller::step::Step;
use crate::policy::{Experience, History};

pub const NAME: &str = "burstline-history";
pub const KEY: &str = "history.json";
pub const ADDRESS: Address = Address { name: NAME, key: KEY, format: 1 };

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Learned {
    #[serde(deserialize_with = "plausible")]
    pub experience: Experience,
    pub history: Arc<History>,
}

fn plausible<'de, D: Deserializer<'de>>(stored: D) -> Result<Experience, D::Error> {
    Ok(Some(Experience::deserialize(stored)?).filter(Experience::is_plausible).unwrap_or_default())
}

impl Learned {
    /// Returns None if the ConfigMap is empty.
    pub fn read(config_map: &ConfigMap) -> Result<Option<Self>, Unreadable> {
        ADDRESS.text_in(config_map).map(|text| ADDRESS.parse(text)).transpose()
    }

    /// Earlier releases kept it in the ledger. A part that cannot be read starts anew.
    pub fn left_in(ledger: &Ledger) -> Self {
        let [experience, history] = ledger.learned_by_earlier_releases();
        Self {
            experience: experience.and_then(|text| plausible(text.value()).ok()).unwrap_or_default(),
            history: history.and_then(|text| text.parse().ok()).unwrap_or_default(),
        }
    }

    fn text(&self) -> serde_json::Result<String> {
        #[derive(Serialize)]
        struct Stored<'a> {
            version: u32,
            #[serde(flatten)]
            learned: &'a Learned,
        }
        serde_json::to_string(&Stored { version: ADDRESS.format, learned: self })
    }
}

/// The learner takes in measurements, and keeps the ConfigMap.
pub struct Learner {
    learned: Learned,
    config_map: KeptConfigMap,
    risk: Option<f64>,
    /// It has been read from the ConfigMap or from the ledger, or a job has ended since.
    has_past: bool,
    /// The watch has shown the ConfigMap, so the next leader can read it too.
    is_watched: bool,
    /// A later release has written the ConfigMap, which is left for it.
    is_later_format: bool,
}

impl Learner {
    pub fn new(risk: Option<f64>) -> Self {
        let (learned, config_map) = (Learned::default(), KeptConfigMap::new(ADDRESS));
        Self { learned, config_map, risk, has_past: false, is_watched: false, is_later_format: false }
    }

    pub fn learned(&self) -> &Learned {
        &self.learned
    }

    /// Says whether the next leader would find it without the ledger.
    pub fn is_safely_stored(&self) -> bool {
        self.has_past && self.is_watched && self.config_map.is_up_to_date()
    }

    /// Takes over what an earlier release left in the ledger, unless it knows better.
    pub fn inherit(&mut self, ledger: &Ledger) {
        if !self.has_past && ledger.holds_learned() {
            (self.learned, self.has_past) = (Learned::left_in(ledger), true);
            self.config_map.mark_dirty();
        }
    }

    pub fn observe(&mut self, change: Change<ConfigMap>) {
        self.is_watched |= matches!(change, Change::Applied(_));
        let news = self.config_map.observe(change);
        self.take_in(news);
    }

    pub fn take_reply(&mut self, reply: ConfigMapReply, step: &mut Step) {
        let news = self.config_map.take_reply(reply, step);
        self.take_in(news);
    }

    fn take_in(&mut self, news: Option<News>) {
        let Some(news) = news else { return };
        self.is_later_format = false;
        if let News::Text(text) = news {
            match ADDRESS.parse(&text) {
                Ok(found) => {
                    (self.learned, self.has_past) = (found, true);
                    return;
                }
                Err(Unreadable::Newer(..)) => self.is_later_format = true,
                Err(Unreadable::Damaged(_, error)) => {
                    warn!(name = NAME, error, "replacing a ConfigMap that is damaged")
                }
            }
        }
        if self.has_past {
            self.config_map.mark_dirty();
        }
    }

    /// Only a job's end and an interruption are worth a write of their own. The rest is stored with the next.
    pub fn learn(&mut self, measurement: Measurement) {
        let Learned { experience, history } = &mut self.learned;
        match measurement {
            Measurement::PodStarted { took } => experience.learn_startup(took),
            Measurement::JobEnded { job, completed_at } => {
                if let Some(risk) = self.risk {
                    job.teach(Arc::make_mut(history), completed_at, risk);
                }
                self.has_past = true;
                self.config_map.mark_dirty();
            }
            Measurement::SpotVmEnded { life, was_interrupted } => {
                experience.learn_from_spot(life, was_interrupted);
                if was_interrupted {
                    self.config_map.mark_dirty();
                }
            }
        }
    }

    pub fn write(&mut self, step: &mut Step) {
        if !self.is_later_format {
            self.config_map.write(|| self.learned.text(), step);
        }
    }
}
