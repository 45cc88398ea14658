# Plain Prometheus rules. The chart puts prometheusRule.rentPerHourThreshold in place of the 10, and
# prometheusRule.budgetUsedThreshold in place of the 0.9.
groups:
  - name: burstline
    rules:
      - alert: BurstlineDeadlineAtRisk
        expr: max by (job_namespace, job_name) (burstline_job_on_track) == 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "Job {{ $labels.job_namespace }}/{{ $labels.job_name }} should miss its deadline; burstline status says why."
      - alert: BurstlineSpendHigh
        expr: sum(max by (vm_type) (burstline_rent_per_hour)) > 10
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: 'Rented VMs cost {{ printf "%.2f" $value }} an hour.'
      - alert: BurstlineVmNotReleased
        expr: max by (vm_type) (burstline_oldest_release_seconds) > 900
        labels: {severity: critical}
        annotations:
          summary: "A VM of type {{ $labels.vm_type }} is not gone after 15 minutes, and may still bill; see its BurstVm."
      - alert: BurstlineLaunchFailures
        expr: sum by (vm_type) (increase(burstline_launch_failures_total[30m])) >= 3
        labels: {severity: warning}
        annotations:
          summary: "VMs of type {{ $labels.vm_type }} keep failing to launch or join; see the CloudVmType's status."
      - alert: BurstlineNoLeader
        expr: absent(burstline_leader == 1)
        for: 3m
        labels: {severity: critical}
        annotations:
          summary: No Burstline controller leads. Jobs stand still, and rented VMs bill on.
      - alert: BurstlineBudgetNearlySpent
        expr: max by (budget) (burstline_budget_spent + burstline_budget_held) / (max by (budget) (burstline_budget_per_month) > 0) >= 0.9
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The RentBudget {{ $labels.budget }} has used {{ $value | humanizePercentage }} of this month's rent."
      - alert: BurstlineBudgetInvalid
        expr: max by (budget) (burstline_budget_valid) == 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "The RentBudget {{ $labels.budget }} is invalid, and stops its namespaces from renting; see its status."
      - alert: BurstlineLedgerDamaged
        expr: max(burstline_ledger_damaged) == 1
        labels: {severity: critical}
        annotations:
          summary: The ConfigMap burstline-ledger is damaged, so no VM is rented. Restore it, or delete it to start the totals anew.
