apiVersion: v2
name: burstline
description: Finishes bags of tasks by their deadlines, renting VMs only for what would be late
type: application
version: 0.2.0
appVersion: 0.2.0
kubeVersion: ">=1.31.0-0"
keywords: [batch, deadline, scheduler, cloud-bursting]
