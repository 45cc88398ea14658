//! What a watch says of an object.

use std::collections::{BTreeMap, HashSet};

use kube::Resource;

/// Objects are known by UID, so one that is made again under its name is another.
pub enum Change<K> {
    Applied(K),
    Deleted {
        uid: String,
        last: Option<K>,
    },
    /// A complete list has been applied; whatever else was known from this watch is gone.
    Listed(HashSet<String>),
}

impl<K> Change<K> {
    /// Says whether the object is gone after this change.
    pub fn removes(&self, known: &str) -> bool {
        match self {
            Self::Applied(_) => false,
            Self::Deleted { uid, .. } => uid == known,
            Self::Listed(uids) => !uids.contains(known),
        }
    }
}

impl<K: Resource> Change<K> {
    /// This is for objects that are kept as they come.
    pub fn apply_to<Key: Ord>(self, objects: &mut BTreeMap<Key, K>, key: impl Fn(&K) -> Key) {
        match self {
            Self::Applied(mut object) => {
                object.meta_mut().managed_fields = None;
                objects.insert(key(&object), object);
            }
            Self::Deleted { last: Some(last), .. } => drop(objects.remove(&key(&last))),
            _ => objects.retain(|_, object| !self.removes(object.meta().uid.as_deref().unwrap_or_default())),
        }
    }
}

/// Resource versions of one kind are ordered. A stale watch event must not undo what a write returned.
pub fn is_newer(version: &Option<String>, than: &Option<String>) -> bool {
    let number = |version: &Option<String>| version.as_deref()?.parse::<u128>().ok();
    number(version).zip(number(than)).map_or(version != than, |(version, than)| version > than)
}
