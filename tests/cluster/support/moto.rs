//! moto's EC2, behind a proxy that adds what the real one does and moto does not: client tokens, late visibility,
//! short pages, errors, lost replies, and the effects of a template's stop protection and metadata tags. An instance that
//! is launched through it registers a KWOK node.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::{Arc, LazyLock, Mutex};

use axum::body::{Body, Bytes};
use axum::http::{Request, Response, StatusCode};
use kube::Client;

use super::cluster::{call, from_lib};
use super::proxy::{forward, reply};
use super::*;

static PATH: LazyLock<String> = LazyLock::new(|| from_lib("python_tools moto", "PATH"));

/// The launch template `awkward`: stop protection, tags in the metadata, and a disk that outlives its instance.
const AWKWARD: [&str; 7] = [
    "DisableApiStop=true",
    "MetadataOptions.InstanceMetadataTags=enabled",
    "MetadataOptions.HttpTokens=optional",
    "MetadataOptions.HttpPutResponseHopLimit=3",
    "BlockDeviceMapping.1.DeviceName=/dev/sdf",
    "BlockDeviceMapping.1.Ebs.VolumeSize=100",
    "BlockDeviceMapping.1.Ebs.DeleteOnTermination=false",
];
/// What moto gives as the reason for every termination.
const USUAL_REASON: [&str; 2] = ["Client.UserInitiatedShutdown", "User initiated shutdown"];

#[derive(Default)]
pub struct Script {
    /// What the next launches get: an error code, "lost" for a reply that never arrives, or "dies" for an instance that
    /// goes straight to terminated.
    pub launches: VecDeque<&'static str>,
    pub full_subnets: Vec<String>,
    /// How long a new instance stays out of listings.
    pub invisible_for: Duration,
    /// The parameters of each launch that was asked for.
    pub requests: Vec<String>,
    pub later_pages: usize,
    /// The actions that the IAM policy allows, if not all.
    pub allowed: Option<Vec<&'static str>>,
    /// The code and the message that terminated instances are listed with.
    pub state_reason: Option<[&'static str; 2]>,
    stop_protected: Vec<String>,
    /// Replies by client token.
    launched: BTreeMap<String, (Instant, String)>,
}

pub struct Moto {
    pub script: Arc<Mutex<Script>>,
    pub subnets: Vec<String>,
    direct: Client,
    proxy: Proxy,
    _server: Process,
}

fn all_between<'a>(text: &'a str, before: &str, after: &'a str) -> impl Iterator<Item = &'a str> {
    text.split(before).skip(1).map(move |rest| rest.split(after).next().unwrap()).collect::<Vec<_>>().into_iter()
}

fn element<'a>(xml: &'a str, name: &str) -> &'a str {
    all_between(xml, &format!("<{name}>"), "<").next().unwrap_or_default()
}

fn parameter<'a>(form: &'a str, name: &str) -> &'a str {
    form.split('&').find_map(|pair| pair.strip_prefix(name)?.strip_prefix('=')).unwrap_or_default()
}

fn error(code: &str, message: &str) -> Response<Body> {
    let status = if code == "RequestLimitExceeded" { StatusCode::SERVICE_UNAVAILABLE } else { StatusCode::BAD_REQUEST };
    reply(
        status,
        format!("<Response><Errors><Error><Code>{code}</Code><Message>{message}</Message></Error></Errors></Response>"),
    )
}

async fn ask(moto: &Client, form: &str) -> Option<String> {
    let scope =
        "AWS4-HMAC-SHA256 Credential=made-up/20300101/us-east-1/ec2/aws4_request, SignedHeaders=host, Signature=0";
    let request =
        Request::post("/").header("authorization", scope).header("content-type", "application/x-www-form-urlencoded");
    moto.request_text(request.body(format!("Version=2016-11-15&{form}").into_bytes()).unwrap()).await.ok()
}

async fn read(response: Response<Body>) -> (StatusCode, String) {
    (
        response.status(),
        String::from_utf8(axum::body::to_bytes(response.into_body(), usize::MAX).await.unwrap().to_vec()).unwrap(),
    )
}

async fn launch(
    script: &Mutex<Script>,
    moto: &Client,
    api: &Client,
    request: Request<Bytes>,
    form: &str,
) -> Response<Body> {
    let token = parameter(form, "ClientToken").to_owned();
    let is_awkward = parameter(form, "LaunchTemplate.LaunchTemplateName") == "awkward";
    let fate = {
        let mut script = script.lock().unwrap();
        script.requests.push(form.to_owned());
        if let Some((_, earlier)) = script.launched.get(&token) {
            return reply(StatusCode::OK, earlier.clone());
        }
        if is_awkward && parameter(form, "MetadataOptions.InstanceMetadataTags") != "disabled" {
            return error("InvalidParameterValue", "'burstline.dev/install' is not a valid tag key.");
        }
        let is_full = script.full_subnets.iter().any(|subnet| subnet == parameter(form, "SubnetId"));
        script.launches.pop_front().or(is_full.then_some("InsufficientInstanceCapacity"))
    };
    if let Some(code) = fate.filter(|fate| !["lost", "dies"].contains(fate)) {
        return error(code, "as scripted");
    }
    // What a request leaves out comes from its template, and moto leaves the market out of that.
    let is_spot = parameter(form, "LaunchTemplate.LaunchTemplateName") == "spot" && !form.contains("MarketType");
    let (status, xml) = match is_spot {
        true => (StatusCode::OK, ask(moto, &format!("{form}&InstanceMarketOptions.MarketType=spot")).await.unwrap()),
        false => read(forward(moto, request).await).await,
    };
    if status.is_success() {
        script.lock().unwrap().launched.insert(token, (Instant::now(), xml.clone()));
        let (id, zone) = (element(&xml, "instanceId"), element(&xml, "availabilityZone"));
        if fate == Some("dies") {
            ask(moto, &format!("Action=TerminateInstances&InstanceId.1={id}")).await.unwrap();
            return reply(status, xml);
        }
        if is_awkward && parameter(form, "DisableApiStop") != "false" {
            script.lock().unwrap().stop_protected.push(id.to_owned());
        }
        let node = manifests::merged(
            node(&format!("ip-{id}"), 4),
            json!({"spec": {"providerID": format!("aws:///{zone}/{id}")}}),
        );
        call(api, "POST", "/api/v1/nodes", manifests::rented(node)).await.unwrap();
    }
    if fate.is_some() { reply(StatusCode::GATEWAY_TIMEOUT, String::new()) } else { reply(status, xml) }
}

/// EC2 may return a page with nothing on it but the token of the next, so every listing here starts with one.
async fn describe(script: &Mutex<Script>, moto: &Client, form: &str) -> Response<Body> {
    if parameter(form, "NextToken").is_empty() {
        let empty =
            "<DescribeInstancesResponse><reservationSet/><nextToken>rest</nextToken></DescribeInstancesResponse>";
        return reply(StatusCode::OK, empty.into());
    }
    let mut form = form.replace("&NextToken=rest", "");
    let reason = {
        let mut script = script.lock().unwrap();
        script.later_pages += 1;
        // A launch's token is its record's UID, which lookups filter by.
        for (token, _) in script.launched.iter().filter(|(_, (at, _))| at.elapsed() < script.invisible_for) {
            form = form.replace(token, "hidden");
        }
        script.state_reason.unwrap_or(USUAL_REASON)
    };
    let xml = ask(moto, &form).await.unwrap();
    reply(StatusCode::OK, xml.replace(USUAL_REASON[0], reason[0]).replace(USUAL_REASON[1], reason[1]))
}

fn refusal(script: &Script, form: &str) -> Option<Response<Body>> {
    let action = parameter(form, "Action");
    if script.allowed.as_ref().is_some_and(|allowed| !allowed.contains(&action)) {
        return Some(error("UnauthorizedOperation", "not in the policy"));
    }
    let is_protected = action == "TerminateInstances" && script.stop_protected.iter().any(|id| form.contains(id));
    is_protected.then(|| error("OperationNotPermitted", "Modify its 'disableApiStop' instance attribute."))
}

/// As the parameters of a call that makes one resource.
fn tag_specification(resource: &str, tags: &Value) -> String {
    let tag = |(at, (key, value)): (usize, (&String, &Value))| {
        format!("&TagSpecification.1.Tag.{at}.Key={key}&TagSpecification.1.Tag.{at}.Value={}", text(value))
    };
    let tags: String = (1..).zip(tags.as_object().unwrap()).map(tag).collect();
    format!("TagSpecification.1.ResourceType={resource}{tags}")
}

impl Moto {
    pub async fn start(cluster: &Cluster, saboteur: &Saboteur) -> Self {
        let (port, mut server) = (free_port(), cluster.command("moto_server"));
        server.env("PATH", &*PATH).env_remove("AWS_ENDPOINT_URL").args([
            "--host",
            "127.0.0.1",
            "--port",
            &port.to_string(),
        ]);
        let server = Process(server.stdout(Stdio::null()).stderr(Stdio::null()).spawn().unwrap());
        let direct = http_client(port);
        let subnets = until("moto", async || ask(&direct, "Action=DescribeSubnets").await).await;
        let subnets = all_between(&subnets, "<subnetId>", "<").take(2).map(String::from).collect();
        let image = element(&ask(&direct, "Action=DescribeImages").await.unwrap(), "imageId").to_owned();
        for (name, settings) in
            [("worker", &[][..]), ("awkward", &AWKWARD[..]), ("spot", &["InstanceMarketOptions.MarketType=spot"][..])]
        {
            let data = settings.iter().fold(format!("&LaunchTemplateData.ImageId={image}"), |data, setting| {
                format!("{data}&LaunchTemplateData.{setting}")
            });
            ask(&direct, &format!("Action=CreateLaunchTemplate&LaunchTemplateName={name}{data}")).await.unwrap();
        }

        let script = Arc::<Mutex<Script>>::default();
        let shared = (script.clone(), direct.clone(), cluster.client.clone(), saboteur.clone());
        let proxy = Proxy::serve(move |request| {
            let (script, moto, api, saboteur) = shared.clone();
            Box::pin(async move {
                let form = String::from_utf8(request.body().to_vec()).unwrap();
                if let Some(refusal) = refusal(&script.lock().unwrap(), &form) {
                    return refusal;
                }
                match parameter(&form, "Action") {
                    "DescribeInstances" => describe(&script, &moto, &form).await,
                    step @ "RunInstances" => {
                        saboteur.around(Some(step.into()), launch(&script, &moto, &api, request, &form)).await
                    }
                    read if read.starts_with("Describe") => forward(&moto, request).await,
                    step => saboteur.around(Some(step.into()), forward(&moto, request)).await,
                }
            })
        });
        Self { script, subnets, direct, proxy: proxy.await, _server: server }
    }

    pub fn settings(&self) -> Value {
        let endpoint = format!("http://127.0.0.1:{}", self.proxy.port);
        json!({"region": "us-east-1", "instanceType": "c5.xlarge", "launchTemplate": {"name": "worker"}, "subnets": self.subnets, "endpoint": endpoint, "visibilityLag": "5s"})
    }

    async fn describe(&self, states: &str) -> Vec<[String; 3]> {
        let xml = ask(&self.direct, &format!("Action=DescribeInstances{states}")).await.unwrap();
        let describe = |reservation: &str| {
            let tag = |key: &str| {
                element(
                    reservation.split(&format!("<key>burstline.dev/{key}</key>")).nth(1).unwrap_or_default(),
                    "value",
                )
                .to_owned()
            };
            [element(reservation, "instanceId").to_owned(), tag("install"), tag("vm-uid")]
        };
        xml.split("<instancesSet>").skip(1).map(describe).collect()
    }

    pub async fn instances(&self) -> Vec<[String; 3]> {
        self.describe("&Filter.1.Name=instance-state-name&Filter.1.Value.1=running&Filter.1.Value.2=pending").await
    }

    pub async fn instances_ever(&self) -> Vec<[String; 3]> {
        self.describe("").await
    }

    pub async fn plant(&self, tags: &Value) {
        let launch = "Action=RunInstances&MinCount=1&MaxCount=1&LaunchTemplate.LaunchTemplateName=worker";
        ask(&self.direct, &format!("{launch}&{}", tag_specification("instance", tags))).await.unwrap();
    }

    /// Returns its ID.
    pub async fn plant_volume(&self, tags: &Value) -> String {
        let form =
            format!("Action=CreateVolume&AvailabilityZone=us-east-1a&Size=1&{}", tag_specification("volume", tags));
        element(&ask(&self.direct, &form).await.unwrap(), "volumeId").to_owned()
    }

    pub async fn unattached_volumes(&self) -> BTreeSet<String> {
        let xml = ask(&self.direct, "Action=DescribeVolumes&Filter.1.Name=status&Filter.1.Value.1=available").await;
        all_between(&xml.unwrap(), "<volumeId>", "<").map(String::from).collect()
    }

    pub async fn terminate(&self, id: &str) {
        ask(&self.direct, &format!("Action=TerminateInstances&InstanceId.1={id}")).await.unwrap();
    }
}
