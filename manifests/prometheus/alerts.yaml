# Rules for the metrics that each run writes for node_exporter's textfile collector.
groups:
  - name: provision-users
    rules:
      - alert: ProvisionUsersNotRunning
        expr: time() - provision_users_last_run_timestamp_seconds > 3600
        labels: {severity: critical}
        annotations: {summary: "No run has ended on {{ $labels.instance }} for an hour: see runbooks/failed-run.md"}
      - alert: ProvisionUsersMetricsMissing
        expr: max_over_time(provision_users_last_run_timestamp_seconds[1d]) unless provision_users_last_run_timestamp_seconds
        for: 1h
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.instance }} has stopped reporting its runs"}
      - alert: ProvisionUsersFailing
        expr: provision_users_failures > 0
        for: 45m
        labels: {severity: warning}
        annotations: {summary: "Every run on {{ $labels.instance }} has failed for 45 minutes: see runbooks/failed-run.md"}
      - alert: ProvisionUsersRosterRefused
        expr: provision_users_roster_refused == 1
        for: 20m
        labels: {severity: critical}
        annotations: {summary: "{{ $labels.instance }} refuses the latest roster: see `provision-users status`"}
      - alert: ProvisionUsersOffboardingPending
        expr: provision_users_pending_offboardings{next="cut"} > 0
        for: 1d
        labels: {severity: warning}
        annotations: {summary: "Someone has left the roster, and can still log in to {{ $labels.instance }}"}
      - alert: ProvisionUsersCredentialsExpiring
        expr: provision_users_credentials_expiring > 0
        labels: {severity: warning}
        annotations: {summary: "A credential on {{ $labels.instance }} expires within 14 days: see `provision-users creds list`"}
      - alert: ProvisionUsersAtCapacity
        expr: provision_users_servers{state="waiting"} > 0
        for: 1h
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.instance }} is at its ceiling of active users"}
      - alert: ProvisionUsersToolsDiffer
        expr: provision_users_tools_differing > 0 or provision_users_tools_list_refused == 1
        for: 1d
        labels: {severity: warning}
        annotations: {summary: "The tools on {{ $labels.instance }} may differ from their pins: see `provision-users status`"}
