# Unit tests of the alerts, for `promtool test rules`.
rule_files: [../charts/burstline/files/alerts.yaml]
tests:
  - name: a deadline at risk fires only once it has lasted
    interval: 1m
    input_series:
      - {series: 'burstline_job_on_track{job_namespace="lab",job_name="late"}', values: 1 0x10}
      - {series: 'burstline_job_on_track{job_namespace="lab",job_name="blip"}', values: 1 0 1x10}
    alert_rule_test:
      - {alertname: BurstlineDeadlineAtRisk, eval_time: 2m}
      - alertname: BurstlineDeadlineAtRisk
        eval_time: 4m
        exp_alerts:
          - exp_labels: {severity: warning, namespace: burstline-system, job_namespace: lab, job_name: late}
            exp_annotations: {summary: "Job lab/late should miss its deadline; burstline status says why."}
  - name: spend is summed over types, and not over the old leader and the new
    interval: 1m
    input_series:
      - {series: 'burstline_rent_per_hour{vm_type="a",pod="old"}', values: 6x20}
      - {series: 'burstline_rent_per_hour{vm_type="a",pod="new"}', values: 6x20}
      - {series: 'burstline_rent_per_hour{vm_type="b",pod="new"}', values: 0x9 6x10}
    alert_rule_test:
      - {alertname: BurstlineSpendHigh, eval_time: 9m}
      - alertname: BurstlineSpendHigh
        eval_time: 16m
        exp_alerts:
          - exp_labels: {severity: warning, namespace: burstline-system}
            exp_annotations: {summary: Rented VMs cost 12.00 an hour.}
  - name: a release that drags on
    interval: 1m
    input_series:
      - {series: 'burstline_oldest_release_seconds{vm_type="a"}', values: 0+60x20}
    alert_rule_test:
      - {alertname: BurstlineVmNotReleased, eval_time: 14m}
      - alertname: BurstlineVmNotReleased
        eval_time: 17m
        exp_alerts:
          - exp_labels: {severity: critical, namespace: burstline-system, vm_type: a}
            exp_annotations: {summary: "A VM of type a is not gone after 15 minutes, and may still bill; see its BurstVm."}
  - name: launches that keep failing, and not one that did once
    interval: 1m
    input_series:
      - {series: 'burstline_launch_failures_total{vm_type="broken"}', values: 0+1x10}
      - {series: 'burstline_launch_failures_total{vm_type="unlucky"}', values: 0 1x9}
    alert_rule_test:
      - alertname: BurstlineLaunchFailures
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: warning, namespace: burstline-system, vm_type: broken}
            exp_annotations: {summary: "VMs of type broken keep failing to launch or join; see the CloudVmType's status."}
  - name: replicas that all stand by
    interval: 1m
    input_series:
      - {series: 'burstline_leader{pod="a"}', values: 1x5 0x10}
      - {series: 'burstline_leader{pod="b"}', values: 0x15}
    alert_rule_test:
      - {alertname: BurstlineNoLeader, eval_time: 7m}
      - alertname: BurstlineNoLeader
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: critical, namespace: burstline-system}
            exp_annotations: {summary: "No Burstline controller leads. Jobs stand still, and rented VMs bill on."}
  - name: a budget that is nearly spent until the month turns, and neither one of 0 nor one that two leaders report
    interval: 1m
    input_series:
      - {series: 'burstline_budget_per_month{budget="lab",pod="new"}', values: 100x20}
      - {series: 'burstline_budget_spent{budget="lab",pod="new"}', values: 50x1 85x10 0x7}
      - {series: 'burstline_budget_held{budget="lab",pod="new"}', values: 10x20}
      - {series: 'burstline_budget_per_month{budget="none",pod="new"}', values: 0x20}
      - {series: 'burstline_budget_spent{budget="none",pod="new"}', values: 3x20}
      - {series: 'burstline_budget_held{budget="none",pod="new"}', values: 0x20}
      - {series: 'burstline_budget_per_month{budget="half",pod="old"}', values: 100x20}
      - {series: 'burstline_budget_spent{budget="half",pod="old"}', values: 50x20}
      - {series: 'burstline_budget_held{budget="half",pod="old"}', values: 0x20}
      - {series: 'burstline_budget_per_month{budget="half",pod="new"}', values: 100x20}
      - {series: 'burstline_budget_spent{budget="half",pod="new"}', values: 50x20}
      - {series: 'burstline_budget_held{budget="half",pod="new"}', values: 0x20}
    alert_rule_test:
      - {alertname: BurstlineBudgetNearlySpent, eval_time: 6m}
      - alertname: BurstlineBudgetNearlySpent
        eval_time: 8m
        exp_alerts:
          - exp_labels: {severity: warning, namespace: burstline-system, budget: lab}
            exp_annotations: {summary: "The RentBudget lab has used 95% of this month's rent."}
      - {alertname: BurstlineBudgetNearlySpent, eval_time: 15m}
  - name: a budget that stays invalid
    interval: 1m
    input_series:
      - {series: 'burstline_budget_valid{budget="slip"}', values: 0x5}
      - {series: 'burstline_budget_valid{budget="mended"}', values: 0 1x4}
    alert_rule_test:
      - alertname: BurstlineBudgetInvalid
        eval_time: 3m
        exp_alerts:
          - exp_labels: {severity: warning, namespace: burstline-system, budget: slip}
            exp_annotations: {summary: "The RentBudget slip is invalid, and stops its namespaces from renting; see its status."}
  - name: a damaged ledger fires at once, and no longer once it is restored
    interval: 1m
    input_series:
      - {series: 'burstline_ledger_damaged{pod="old"}', values: 0x2}
      - {series: 'burstline_ledger_damaged{pod="new"}', values: _x3 1x2 0x3}
    alert_rule_test:
      - {alertname: BurstlineLedgerDamaged, eval_time: 2m}
      - alertname: BurstlineLedgerDamaged
        eval_time: 3m
        exp_alerts:
          - exp_labels: {severity: critical, namespace: burstline-system}
            exp_annotations: {summary: "The ConfigMap burstline-ledger is damaged, so no VM is rented. Restore it, or delete it to start the totals anew."}
      - {alertname: BurstlineLedgerDamaged, eval_time: 7m}
  - name: a store fires once it has failed for five minutes
    interval: 1m
    input_series:
      - {series: burstline_store_up, values: 1 0x2 1 0x7}
    alert_rule_test:
      - {alertname: BurstlineStoreFailing, eval_time: 8m}
      - alertname: BurstlineStoreFailing
        eval_time: 11m
        exp_alerts:
          - exp_labels: {severity: warning, namespace: burstline-system}
            exp_annotations: {summary: "The store of logs and results is down or full. Jobs run on; the controller's log has the error."}
  - name: a job that has failed fires at once
    interval: 1m
    input_series:
      - {series: 'burstline_job_failed{job_namespace="lab",job_name="nightly"}', values: _x2 1x9 stale}
    alert_rule_test:
      - alertname: BurstlineJobFailed
        eval_time: 2m
        exp_alerts:
          - exp_labels: {severity: warning, namespace: burstline-system, job_namespace: lab, job_name: nightly}
            exp_annotations: {summary: "Job lab/nightly has failed; burstline status says why."}
      - {alertname: BurstlineJobFailed, eval_time: 13m}
  - name: a job that stays unable to begin
    interval: 1m
    input_series:
      - {series: 'burstline_jobs_blocked{job_namespace="lab",reason="InvalidSpec"}', values: 1x5}
      - {series: 'burstline_jobs_blocked{job_namespace="mended",reason="InvalidSpec"}', values: 1 stale}
    alert_rule_test:
      - alertname: BurstlineJobCannotBegin
        eval_time: 3m
        exp_alerts:
          - exp_labels: {severity: warning, namespace: burstline-system, job_namespace: lab, reason: InvalidSpec}
            exp_annotations: {summary: "Jobs in lab cannot begin, for the reason InvalidSpec; burstline status says which."}
  - name: caps that stay out of force, and not those of an ordinary upgrade
    interval: 1m
    input_series:
      - {series: 'burstline_caps_pending{cluster="stuck"}', values: 1x9}
      - {series: 'burstline_caps_pending{cluster="upgraded"}', values: 0x4 1 1 0x3}
    alert_rule_test:
      - alertname: BurstlineCapsNotApplied
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: critical, namespace: burstline-system, cluster: stuck}
            exp_annotations: {summary: "The types and budgets in the chart's values are not in force, so no VM is rented. See the log of burstline-keeper."}
  - name: no replica has ever been scraped
    interval: 1m
    input_series: []
    alert_rule_test:
      - alertname: BurstlineNoLeader
        eval_time: 4m
        exp_alerts:
          - exp_labels: {severity: critical, namespace: burstline-system}
            exp_annotations: {summary: "No Burstline controller leads. Jobs stand still, and rented VMs bill on."}
  - name: one cluster's leader does not speak for another's, which stands by or is gone
    interval: 1m
    input_series:
      - {series: 'burstline_leader{cluster="well",pod="a"}', values: 1x20}
      - {series: 'burstline_leader{cluster="well",pod="b"}', values: 0x20}
      - {series: 'burstline_leader{cluster="idle",pod="a"}', values: 0x20}
      - {series: 'burstline_leader{cluster="gone",pod="a"}', values: 1x5 stale}
    alert_rule_test:
      - alertname: BurstlineNoLeader
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: critical, namespace: burstline-system, cluster: idle}
            exp_annotations: {summary: "No Burstline controller leads. Jobs stand still, and rented VMs bill on."}
          - exp_labels: {severity: critical, namespace: burstline-system, cluster: gone}
            exp_annotations: {summary: "No Burstline controller leads. Jobs stand still, and rented VMs bill on."}
  - name: types, budgets and jobs of the same name in two clusters are kept apart
    interval: 1m
    input_series:
      - {series: 'burstline_rent_per_hour{cluster="x",vm_type="a"}', values: 6x9}
      - {series: 'burstline_rent_per_hour{cluster="y",vm_type="b"}', values: 6x9}
      - {series: 'burstline_budget_per_month{cluster="x",budget="lab"}', values: 100x9}
      - {series: 'burstline_budget_spent{cluster="x",budget="lab"}', values: 95x9}
      - {series: 'burstline_budget_held{cluster="x",budget="lab"}', values: 0x9}
      - {series: 'burstline_budget_per_month{cluster="y",budget="lab"}', values: 5000x9}
      - {series: 'burstline_budget_spent{cluster="y",budget="lab"}', values: 200x9}
      - {series: 'burstline_budget_held{cluster="y",budget="lab"}', values: 0x9}
      - {series: 'burstline_job_on_track{cluster="x",job_namespace="lab",job_name="nightly"}', values: 0x9}
      - {series: 'burstline_job_on_track{cluster="y",job_namespace="lab",job_name="nightly"}', values: 1x9}
    alert_rule_test:
      - {alertname: BurstlineSpendHigh, eval_time: 8m}
      - alertname: BurstlineBudgetNearlySpent
        eval_time: 8m
        exp_alerts:
          - exp_labels: {severity: warning, namespace: burstline-system, cluster: x, budget: lab}
            exp_annotations: {summary: "The RentBudget lab has used 95% of this month's rent."}
      - alertname: BurstlineDeadlineAtRisk
        eval_time: 8m
        exp_alerts:
          - exp_labels: {severity: warning, namespace: burstline-system, cluster: x, job_namespace: lab, job_name: nightly}
            exp_annotations: {summary: "Job lab/nightly should miss its deadline; burstline status says why."}
  - name: without a leader, gated pods are known by the last leader's last count
    interval: 1m
    input_series:
      - {series: 'burstline_leader{cluster="led",pod="a"}', values: 1x60}
      - {series: 'burstline_gated_pods{cluster="led",pod="a",job_namespace="lab"}', values: 5x60}
      - {series: 'burstline_leader{cluster="gone",pod="a"}', values: 1x5 stale}
      - {series: 'burstline_gated_pods{cluster="gone",pod="a",job_namespace="lab"}', values: 5x5 stale}
      - {series: 'burstline_leader{cluster="emptied",pod="a"}', values: 1x2 stale}
      - {series: 'burstline_gated_pods{cluster="emptied",pod="a",job_namespace="lab"}', values: 5x2 stale}
      - {series: 'burstline_leader{cluster="emptied",pod="b"}', values: 0x2 1x2 stale}
      - {series: 'burstline_leader{cluster="back",pod="a"}', values: 1x5 0x4 1x50}
      - {series: 'burstline_gated_pods{cluster="back",pod="a",job_namespace="lab"}', values: 5x5 stale _x4 5x50}
    alert_rule_test:
      - {alertname: BurstlinePodsStranded, eval_time: 6m}
      - alertname: BurstlinePodsStranded
        eval_time: 8m
        exp_alerts:
          - exp_labels: {severity: critical, namespace: burstline-system, cluster: gone}
            exp_annotations: {summary: "Pods wait behind a scheduling gate, and no Burstline controller leads. Bring one back, or run burstline drain."}
          - exp_labels: {severity: critical, namespace: burstline-system, cluster: back}
            exp_annotations: {summary: "Pods wait behind a scheduling gate, and no Burstline controller leads. Bring one back, or run burstline drain."}
      - alertname: BurstlinePodsStranded
        eval_time: 50m
        exp_alerts:
          - exp_labels: {severity: critical, namespace: burstline-system, cluster: gone}
            exp_annotations: {summary: "Pods wait behind a scheduling gate, and no Burstline controller leads. Bring one back, or run burstline drain."}
  - name: the scheduler also shows pods that were gated or let go since, but counts only where Burstline has run
    interval: 1m
    input_series:
      - {series: 'burstline_leader{cluster="later"}', values: 1x2 stale}
      - {series: 'scheduler_pending_pods{cluster="later",queue="gated"}', values: 0x9 3x10}
      - {series: 'burstline_leader{cluster="drained"}', values: 1x2 stale}
      - {series: 'burstline_gated_pods{cluster="drained",job_namespace="lab"}', values: 5x2 stale}
      - {series: 'scheduler_pending_pods{cluster="drained",queue="gated"}', values: 5x5 0x14}
      - {series: 'scheduler_pending_pods{cluster="drained",queue="unschedulable"}', values: 5x20}
      - {series: 'scheduler_pending_pods{cluster="other",queue="gated"}', values: 5x20}
    alert_rule_test:
      - {alertname: BurstlinePodsStranded, eval_time: 8m}
      - alertname: BurstlinePodsStranded
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: critical, namespace: burstline-system, cluster: later}
            exp_annotations: {summary: "Pods wait behind a scheduling gate, and no Burstline controller leads. Bring one back, or run burstline drain."}
