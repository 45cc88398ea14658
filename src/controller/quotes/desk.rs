//! Makes one quote at a time, and rests after each. So however many are asked for, quotes take a small part of the
//! loop's time, at most half of another core, and the memory of one more plan.

use std::collections::BTreeSet;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use tokio::sync::{mpsc, oneshot};
use tokio::time::{Instant, sleep, timeout};

use super::inquiry::{About, Inquiry, Scene};

/// So many namespaces may wait, each with one question, so none can crowd out another.
const LONGEST_LINE: usize = 16;
/// The desk rests for this many times as long as the loop took for the snapshot, which also costs it a pass.
const REST_FOR_THE_LOOP: u32 = 30;
/// A new leader has listed the cluster by then.
const LOOP_PATIENCE: Duration = Duration::from_secs(30);

#[derive(Debug, PartialEq, thiserror::Error)]
pub enum Unanswered {
    #[error("the replica that was reached does not lead")]
    NotLeading,
    #[error("the controller is busy with other quotes")]
    Busy,
    #[error("{0}")]
    Refused(String),
}

#[derive(Default)]
pub struct Desk {
    leader: Mutex<Option<mpsc::Sender<Inquiry>>>,
    line: Mutex<BTreeSet<String>>,
    /// It is given in the order in which it was asked for.
    turn: tokio::sync::Mutex<()>,
}

/// A namespace's place in the line, which it leaves when this is dropped.
pub struct Place {
    desk: Arc<Desk>,
    namespace: String,
}

impl Drop for Place {
    fn drop(&mut self) {
        self.desk.line.lock().unwrap_or_else(PoisonError::into_inner).remove(&self.namespace);
    }
}

impl Desk {
    /// This replica leads for as long as it keeps the receiver.
    pub fn open(&self) -> mpsc::Receiver<Inquiry> {
        let (sender, receiver) = mpsc::channel(1);
        *self.leader.lock().unwrap_or_else(PoisonError::into_inner) = Some(sender);
        receiver
    }

    pub fn leader(&self) -> Result<mpsc::Sender<Inquiry>, Unanswered> {
        let sender = self.leader.lock().unwrap_or_else(PoisonError::into_inner).clone();
        sender.filter(|sender| !sender.is_closed()).ok_or(Unanswered::NotLeading)
    }

    pub fn join(self: &Arc<Self>, namespace: &str) -> Result<Place, Unanswered> {
        let mut line = self.line.lock().unwrap_or_else(PoisonError::into_inner);
        let has_joined = line.len() < LONGEST_LINE && line.insert(namespace.into());
        has_joined.then(|| Place { desk: self.clone(), namespace: namespace.into() }).ok_or(Unanswered::Busy)
    }

    async fn borrow_scene(
        &self,
        namespace: &str,
        about: About,
    ) -> Result<(Result<Scene, String>, Duration), Unanswered> {
        let ((reply, replied), leader) = (oneshot::channel(), self.leader()?);
        let asked = async {
            leader.send(Inquiry { namespace: namespace.into(), about, made: Instant::now(), reply }).await.ok()?;
            replied.await.ok()
        };
        timeout(LOOP_PATIENCE, asked).await.map_err(|_| Unanswered::Busy)?.ok_or(Unanswered::NotLeading)
    }
}

/// A panic ends only the quote.
async fn on_a_thread<T: Send + 'static>(
    work: impl FnOnce() -> Result<T, String> + Send + 'static,
    rest: &mut Duration,
) -> Result<T, Unanswered> {
    let (begun, outcome) = (Instant::now(), tokio::task::spawn_blocking(work).await);
    *rest += begun.elapsed();
    outcome.unwrap_or_else(|_| Err("the planner failed; please report this".into())).map_err(Unanswered::Refused)
}

impl Place {
    /// Once its turn has come, it has the question `read`, borrows the scene, and has that `planned`.
    pub async fn ask<T: Send + 'static>(
        self,
        read: impl FnOnce() -> Result<About, String> + Send + 'static,
        planned: impl FnOnce(Scene) -> Result<T, String> + Send + 'static,
    ) -> Result<T, Unanswered> {
        let (reply, replied) = oneshot::channel();
        // In a task of its own, so that an asker who hangs up cannot end a turn while its plan goes on.
        tokio::spawn(async move {
            let (desk, mut rest) = (self.desk.clone(), Duration::ZERO);
            let _turn = desk.turn.lock().await;
            if reply.is_closed() {
                return;
            }
            let work = async {
                let about = on_a_thread(read, &mut rest).await?;
                let (scene, of_the_loop) = desk.borrow_scene(&self.namespace, about).await?;
                rest += of_the_loop * REST_FOR_THE_LOOP;
                on_a_thread(move || planned(scene?), &mut rest).await
            };
            let answer = work.await;
            drop(self);
            let _ = reply.send(answer);
            sleep(rest).await;
        });
        replied.await.unwrap_or(Err(Unanswered::NotLeading))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn ask(desk: &Arc<Desk>, namespace: &str) -> tokio::task::JoinHandle<Result<(), Unanswered>> {
        tokio::spawn(desk.join(namespace).unwrap().ask(|| Ok(About::Named("job".into())), |_| Ok(())))
    }

    #[test]
    fn a_namespace_has_one_place_in_a_line_of_bounded_length() {
        let desk = Arc::new(Desk::default());
        let mut places = Vec::from_iter((0..LONGEST_LINE).map(|at| desk.join(&at.to_string()).unwrap()));
        assert!(desk.join("late").is_err());
        places.pop();
        assert!(desk.join("0").is_err() && desk.join("late").is_ok());
    }

    #[tokio::test(start_paused = true)]
    async fn the_loop_is_left_alone_after_a_quote_even_if_its_asker_has_hung_up() {
        let desk = Arc::new(Desk::default());
        assert_eq!(ask(&desk, "a").await.unwrap(), Err(Unanswered::NotLeading));
        let (mut inquiries, first) = (desk.open(), ask(&desk, "a"));
        let (inquiry, second) = (inquiries.recv().await.unwrap(), ask(&desk, "b"));
        first.abort();
        let answered = Instant::now();
        assert!(inquiry.reply.send((Err("no".into()), Duration::from_secs(1))).is_ok());
        let inquiry = inquiries.recv().await.unwrap();
        assert!(inquiry.namespace == "b" && answered.elapsed() >= Duration::from_secs(30));
        drop((inquiry, inquiries));
        assert_eq!(second.await.unwrap(), Err(Unanswered::NotLeading));
    }
}
