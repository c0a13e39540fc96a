# For a scrape job named minvar. Replicas report the same figures, so each rule takes their maximum.
groups:
  - name: minvar
    rules:
      - alert: MinvarDown
        expr: absent(up{job="minvar"} == 1)
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: No minvar daemon answers, so nothing is rebalanced.

      - alert: MinvarDatabaseAway
        expr: minvar_database_up == 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} cannot reach its database."

      - alert: MinvarPortfolioStuck
        expr: max by (portfolio, state) (minvar_portfolio_state{state=~"blocked|failed|overdue"}) == 1
        for: 10m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.portfolio }} is {{ $labels.state }}. See `minvar status`."

      - alert: MinvarOrdersUndelivered
        expr: max by (portfolio) (minvar_outbox_backlog) > 0
        for: 15m
        labels: {severity: critical}
        annotations:
          summary: "Orders of {{ $labels.portfolio }} have not reached the broker."

      - alert: MinvarApprovalWaiting
        expr: max by (portfolio) (minvar_approvals_waiting) == 1
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: "A rebalance of {{ $labels.portfolio }} waits for approval."

      - alert: MinvarAccountUnsound
        expr: max by (portfolio, concern) (minvar_portfolio_concern) == 1
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: "The account of {{ $labels.portfolio }} is {{ $labels.concern }}. See `minvar status`."

      - alert: MinvarHoldingFrozen
        expr: max by (portfolio) (minvar_portfolio_state{state="frozen"}) == 1
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: "A holding of {{ $labels.portfolio }} has no trusted price. See `minvar status`."

      - alert: MinvarActionHeld
        expr: max by (portfolio) (minvar_portfolio_state{state="ruling"}) == 1
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: "A split or dividend of {{ $labels.portfolio }} needs a ruling. See `minvar status`."

      - alert: MinvarDataStale
        expr: max by (portfolio) (minvar_data_age_trading_days) > 1
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: "The data of {{ $labels.portfolio }} is {{ $value }} trading days behind."

      - alert: MinvarSourceFailing
        expr: max by (source) (minvar_source_up) == 0
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: "Source {{ $labels.source }} fails. See `minvar doctor`."

      - alert: MinvarNeedsReview
        expr: max by (kind) (increase(minvar_failures_total{kind=~"file_rejected|fills_flagged|rebalance_incomplete"}[1h])) > 0
        labels: {severity: warning}
        annotations:
          summary: "The event log has a new {{ $labels.kind }}."
