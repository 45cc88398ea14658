//! The controller's client and cloud provider, which hand each call to the world.

use std::sync::Arc;

use async_trait::async_trait;
use tokio::sync::{mpsc, oneshot};

use crate::api::providers::ProviderSpec;
use crate::cloud::{CloudError, Connect, Instance, Order, Provider, State};
use crate::controller::seeded::api::request::{Answer, Request};
use crate::controller::seeded::manifests::HOME;
use crate::controller::seeded::time::{self, Time};

#[derive(Debug)]
pub enum CloudRequest {
    Launch { name: String, record_uid: String, vm_type: String },
    List { record_uid: Option<String> },
    Delete { name: String },
}

pub type CloudAnswer = Result<Vec<Instance>, CloudError>;

/// Each answer comes with the time at which it arrives. The API server's is none if the connection broke.
pub enum Call {
    Api(Request, oneshot::Sender<(Time, Option<Answer>)>),
    Cloud(CloudRequest, oneshot::Sender<(Time, CloudAnswer)>),
}

#[derive(Clone)]
pub struct Wire {
    calls: mpsc::UnboundedSender<Call>,
    visibility_lag: Time,
}

impl Wire {
    pub fn new(visibility_lag: Time) -> (Self, mpsc::UnboundedReceiver<Call>) {
        let (calls, receiver) = mpsc::unbounded_channel();
        (Self { calls, visibility_lag }, receiver)
    }

    pub fn client(&self) -> kube::Client {
        let wire = self.clone();
        let send = move |request| {
            let wire = wire.clone();
            async move {
                let request = Request::read(request).await;
                let answer = wire.ask(|reply| Call::Api(request, reply)).await;
                answer.map(Answer::into_response).ok_or(std::io::Error::from(std::io::ErrorKind::ConnectionReset))
            }
        };
        kube::Client::new(tower::service_fn(send), HOME)
    }

    async fn ask<T>(&self, call: impl FnOnce(oneshot::Sender<(Time, T)>) -> Call) -> T {
        let (reply, answer) = oneshot::channel();
        let _ = self.calls.send(call(reply));
        // Only a world that has ended drops a call.
        let Ok((arrival, answer)) = answer.await else { return std::future::pending().await };
        time::sleep_until(arrival).await;
        answer
    }

    async fn ask_cloud(&self, request: CloudRequest) -> CloudAnswer {
        self.ask(|reply| Call::Cloud(request, reply)).await
    }
}

#[async_trait]
impl Connect for Wire {
    async fn connect(&self, _: &ProviderSpec) -> Result<Arc<dyn Provider>, CloudError> {
        Ok(Arc::new(self.clone()))
    }
}

#[async_trait]
impl Provider for Wire {
    async fn launch(&self, order: &Order) -> Result<Instance, CloudError> {
        let (name, record_uid, vm_type) = (order.name.clone(), order.uid.clone(), order.terms.name.clone());
        Ok(self.ask_cloud(CloudRequest::Launch { name, record_uid, vm_type }).await?.remove(0))
    }

    async fn list(&self, _: &str, record_uid: Option<&str>) -> CloudAnswer {
        self.ask_cloud(CloudRequest::List { record_uid: record_uid.map(String::from) }).await
    }

    async fn delete(&self, instance: &Instance) -> Result<State, CloudError> {
        Ok(self.ask_cloud(CloudRequest::Delete { name: instance.handle.clone() }).await?[0].state)
    }

    fn visibility_lag(&self) -> Time {
        self.visibility_lag
    }
}
