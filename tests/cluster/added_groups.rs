//! Groups that are added to a bag. Its first tasks run until the test ends them.

use crate::support::*;

async fn edit(cluster: &Cluster, job: &str, tasks: Value) -> Result<(), String> {
    let patch = json!({"spec": {"tasks": tasks}});
    cluster.call("PATCH", &format!("{JOBS}/{job}"), patch).await.map(drop).map_err(|error| error.to_string())
}

#[tokio::test]
async fn added_groups_are_numbered_on_and_nothing_else_of_the_tasks_can_change() {
    let cluster = Cluster::with(&[node("own", 4)]).await;
    let controller = cluster.controller(&[]).await;
    let (slow, quick) = (json!({"items": ["slow"], "runtime": "1h"}), json!({"items": ["a", "b"], "runtime": "1ms"}));
    cluster.apply(&[job("bag", 0, "", "9h", json!({"tasks": [slow, quick]}))]).await;
    cluster.status_when("bag", |status| status["succeeded"] == 2 && status["active"] == 1).await;

    let other = json!({"items": ["c", "d"], "runtime": "1ms", "args": ["more"]});
    for tasks in [
        json!([slow]),
        json!([quick, slow]),
        json!([slow, other]),
        json!([slow, other, quick]),
        json!([other, slow, quick]),
    ] {
        assert!(edit(&cluster, "bag", tasks).await.unwrap_err().contains("may only get more groups at its end"));
    }
    let add = json!([{"op": "add", "path": "/spec/tasks/-", "value": other}]).to_string();
    cluster.kubectl(&["patch", "bot", "bag", "--type", "json", "-p", &add]).await;
    cluster.status_when("bag", |status| status["completedIndexes"] == "1-4" && status["total"] == 5).await;
    drop(controller);
    let last = json!({"items": ["e"], "runtime": "1ms", "indexes": "9"});
    edit(&cluster, "bag", json!([slow, quick, other, last])).await.unwrap();
    let _controller = cluster.controller(&[]).await;
    cluster.status_when("bag", |status| status["completedIndexes"] == "1-4,9").await;

    let running = cluster.running_pods(1).await.remove(0);
    let path = format!("{}/status", text(&running["metadata"]["name"]));
    cluster.patch(PODS, &path, json!({"status": {"phase": "Succeeded"}})).await;
    assert_eq!(cluster.finished("bag").await["progress"], "6/6");
    let task = |pod: &Value| {
        let env = pod["spec"]["containers"][0]["env"].as_array().unwrap();
        let item = env.iter().find(|variable| variable["name"] == "TASK_ITEM").unwrap();
        format!("{} {}", text(&pod["metadata"]["labels"]["burstline.dev/task"]), text(&item["value"]))
    };
    eventually("the watch to catch up", async || cluster.seen.pods("bag").len() >= 6).await;
    let mut ran = Vec::from_iter(cluster.seen.pods("bag").iter().map(task));
    ran.sort();
    assert_eq!(ran, ["0 slow", "1 a", "2 b", "3 c", "4 d", "9 e"]);
    let refusal = edit(&cluster, "bag", json!([slow, quick, other, last, quick])).await;
    assert!(refusal.unwrap_err().contains("a job that has ended"));

    // The rule must stay within the API server's budget for the longest list, and look at all of it.
    let mut groups = vec![json!({"runtime": "1h"}); 9_999];
    cluster.call("POST", JOBS, job("wide", 0, "", "9d", json!({"tasks": groups, "suspend": true}))).await.unwrap();
    groups.push(quick);
    groups[9_998]["count"] = 2.into();
    assert!(edit(&cluster, "wide", json!(groups)).await.unwrap_err().contains("may only get more groups at its end"));
    groups[9_998]["count"] = 1.into();
    edit(&cluster, "wide", json!(groups)).await.unwrap();
}
