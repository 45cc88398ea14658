//! Why a VM waits or was of no use, in the controller's words and in the cloud's.

use crate::api::burst_vm::VmStatus;
use crate::cloud::Instance;
use crate::controller::reports::TypeNews;

/// Clouds can answer at any length.
const MESSAGE_LENGTH: usize = 1000;

#[derive(Default)]
pub struct Cause {
    /// This is what the cloud last said that it waits for, or else why the VM is of no use.
    text: Option<String>,
    /// The VM was found to be of no use before the cloud had said why.
    is_unexplained: bool,
    /// The record shows this: the text, and the cloud's last error.
    message: Option<String>,
}

impl Cause {
    pub fn restore(&mut self, status: &VmStatus) {
        self.message.clone_from(&status.message);
    }

    pub fn show(&self, status: &mut VmStatus) {
        status.message.clone_from(&self.message);
    }

    pub fn set(&mut self, text: Option<String>) {
        self.text = text;
        self.compose_message(None);
    }

    /// What the VM waited for no longer matters. An error that stands alone is still shown.
    pub fn drop_text(&mut self) {
        if self.text.is_some() {
            self.set(None);
        }
    }

    pub fn show_error(&mut self, error: &str) {
        self.compose_message(Some(error));
    }

    pub fn clear_message(&mut self) {
        self.message = None;
    }

    fn compose_message(&mut self, error: Option<&str>) {
        let parts: Vec<&str> = self.text.as_deref().into_iter().chain(error).collect();
        let each = MESSAGE_LENGTH / parts.len().max(1);
        let parts: Vec<&str> = parts.iter().map(|part| &part[..part.floor_char_boundary(each)]).collect();
        self.message = (!parts.is_empty()).then(|| parts.join("; "));
    }

    /// Joins what the controller saw to what the cloud has said. If the cloud has said nothing, the release asks.
    pub fn explain(&mut self, seen: &str) -> String {
        self.is_unexplained = self.text.is_none();
        self.text.as_ref().map_or_else(|| seen.to_owned(), |said| format!("{seen}: {said}"))
    }

    /// A Node often goes before the next poll is due. Only the first deletion finds the cause as it was: later ones
    /// find our own doing.
    pub fn note_deletion(&mut self, instances: &[Instance]) -> Option<TypeNews> {
        let said = instances.iter().find_map(|instance| instance.cause.as_ref());
        let was_unexplained = std::mem::take(&mut self.is_unexplained);
        let (earlier, said) = self.text.clone().zip(said).filter(|_| was_unexplained)?;
        let cause = format!("{earlier}: {said}");
        self.set(Some(cause.clone()));
        Some(TypeNews::Explained { earlier, cause })
    }
}
