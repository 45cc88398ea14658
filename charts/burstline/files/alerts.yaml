# Plain Prometheus rules. The chart puts prometheusRule.rentPerHourThreshold in place of the 10,
# prometheusRule.budgetUsedThreshold in place of the 0.9, its own namespace in place of burstline-system, and
# clusterLabel in place of the label that each grouping begins with.
groups:
  - name: burstline
    rules:
      - alert: BurstlineDeadlineAtRisk
        expr: max by (cluster, job_namespace, job_name) (burstline_job_on_track) == 0
        for: 2m
        labels: {severity: warning, namespace: burstline-system}
        annotations:
          summary: "Job {{ $labels.job_namespace }}/{{ $labels.job_name }} should miss its deadline; burstline status says why."
      - alert: BurstlineSpendHigh
        expr: sum by (cluster) (max by (cluster, vm_type) (burstline_rent_per_hour)) > 10
        for: 5m
        labels: {severity: warning, namespace: burstline-system}
        annotations:
          summary: 'Rented VMs cost {{ printf "%.2f" $value }} an hour.'
      - alert: BurstlineVmNotReleased
        expr: max by (cluster, vm_type) (burstline_oldest_release_seconds) > 900
        labels: {severity: critical, namespace: burstline-system}
        annotations:
          summary: "A VM of type {{ $labels.vm_type }} is not gone after 15 minutes, and may still bill; see its BurstVm."
      - alert: BurstlineLaunchFailures
        expr: sum by (cluster, vm_type) (increase(burstline_launch_failures_total[30m])) >= 3
        labels: {severity: warning, namespace: burstline-system}
        annotations:
          summary: "VMs of type {{ $labels.vm_type }} keep failing to launch or join; see the CloudVmType's status."
      - alert: BurstlineNoLeader
        # A cluster whose replicas are all gone is known by the series that it had in the last day.
        expr: >-
          (0 * max by (cluster) (max_over_time(burstline_leader[1d])) unless on (cluster) burstline_leader == 1)
          or absent_over_time(burstline_leader[1d])
        for: 3m
        labels: {severity: critical, namespace: burstline-system}
        annotations:
          summary: No Burstline controller leads. Jobs stand still, and rented VMs bill on.
      - alert: BurstlineBudgetNearlySpent
        expr: max by (cluster, budget) (burstline_budget_spent + burstline_budget_held) / (max by (cluster, budget) (burstline_budget_per_month) > 0) >= 0.9
        for: 5m
        labels: {severity: warning, namespace: burstline-system}
        annotations:
          summary: "The RentBudget {{ $labels.budget }} has used {{ $value | humanizePercentage }} of this month's rent."
      - alert: BurstlineBudgetInvalid
        expr: max by (cluster, budget) (burstline_budget_valid) == 0
        for: 2m
        labels: {severity: warning, namespace: burstline-system}
        annotations:
          summary: "The RentBudget {{ $labels.budget }} is invalid, and stops its namespaces from renting; see its status."
      - alert: BurstlineLedgerDamaged
        expr: max by (cluster) (burstline_ledger_damaged) == 1
        labels: {severity: critical, namespace: burstline-system}
        annotations:
          summary: The ConfigMap burstline-ledger is damaged, so no VM is rented. Restore it, or delete it to start the totals anew.
      - alert: BurstlineStoreFailing
        expr: min by (cluster) (burstline_store_up) == 0
        for: 5m
        labels: {severity: warning, namespace: burstline-system}
        annotations:
          summary: The store of logs and results is down or full. Jobs run on; the controller's log has the error.
      - alert: BurstlineJobFailed
        expr: max by (cluster, job_namespace, job_name) (burstline_job_failed) == 1
        labels: {severity: warning, namespace: burstline-system}
        annotations:
          summary: "Job {{ $labels.job_namespace }}/{{ $labels.job_name }} has failed; burstline status says why."
      - alert: BurstlineJobCannotBegin
        expr: max by (cluster, job_namespace, reason) (burstline_jobs_blocked) > 0
        for: 2m
        labels: {severity: warning, namespace: burstline-system}
        annotations:
          summary: "Jobs in {{ $labels.job_namespace }} cannot begin, for the reason {{ $labels.reason }}; burstline status says which."
      - alert: BurstlineCapsNotApplied
        expr: max by (cluster) (burstline_caps_pending) == 1
        for: 5m
        labels: {severity: critical, namespace: burstline-system}
        annotations:
          summary: The types and budgets in the chart's values are not in force, so no VM is rented. See the log of burstline-keeper.
      - alert: BurstlinePodsStranded
        # Only a leader counts its gated pods, so the scheduler's count comes first, and else the last leader's last.
        expr: >-
          (max by (cluster) (scheduler_pending_pods{queue="gated"})
          or last_over_time((sum by (cluster) (burstline_gated_pods) or 0 * max by (cluster) (burstline_leader == 1))[1d:30s])) > 0
          and on (cluster) max_over_time(burstline_leader[1d])
          unless on (cluster) burstline_leader == 1
        for: 1m
        labels: {severity: critical, namespace: burstline-system}
        annotations:
          summary: Pods wait behind a scheduling gate, and no Burstline controller leads. Bring one back, or run burstline drain.
