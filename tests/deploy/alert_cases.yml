rule_files: [../../deploy/alerts.yml]
evaluation_interval: 1m
tests:
  - name: one replica of two is enough, and none is not
    interval: 1m
    input_series:
      - {series: 'up{job="minvar",instance="a"}', values: 0x30}
      - {series: 'up{job="minvar",instance="b"}', values: 1x10 0x19}
    promql_expr_test:
      - {expr: ALERTS, eval_time: 10m, exp_samples: []}
    alert_rule_test:
      - alertname: MinvarDown
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations: {summary: "No minvar daemon answers, so nothing is rebalanced."}

  - name: a healthy service raises nothing
    interval: 1m
    input_series:
      - {series: 'up{job="minvar"}', values: 1x130}
      - {series: minvar_database_up, values: 1x130}
      - {series: 'minvar_portfolio_state{portfolio="core",state="ok"}', values: 1x130}
      - {series: 'minvar_portfolio_state{portfolio="core",state="failed"}', values: 0x130}
      - {series: 'minvar_portfolio_concern{portfolio="core",concern="overdrawn"}', values: 0x130}
      - {series: 'minvar_outbox_backlog{portfolio="core"}', values: 0x130}
      - {series: 'minvar_approvals_waiting{portfolio="core"}', values: 0x130}
      - {series: 'minvar_data_age_trading_days{portfolio="core"}', values: 1x130}
      - {series: 'minvar_source_up{source="vendor"}', values: 1x130}
      - {series: 'minvar_failures_total{kind="file_rejected"}', values: 3x130}
    promql_expr_test:
      - {expr: ALERTS, eval_time: 2h, exp_samples: []}

  - name: each fault fires once, however many replicas report it
    interval: 1m
    input_series:
      - {series: 'up{job="minvar"}', values: 1x130}
      - {series: 'minvar_database_up{instance="c"}', values: 0x130}
      - {series: 'minvar_portfolio_state{instance="a",portfolio="core",state="overdue"}', values: 1x130}
      - {series: 'minvar_portfolio_state{instance="b",portfolio="core",state="overdue"}', values: 1x130}
      - {series: 'minvar_portfolio_concern{instance="a",portfolio="core",concern="overdrawn"}', values: 1x130}
      - {series: 'minvar_portfolio_concern{instance="b",portfolio="core",concern="overdrawn"}', values: 1x130}
      - {series: 'minvar_outbox_backlog{portfolio="core"}', values: 2x130}
      - {series: 'minvar_approvals_waiting{portfolio="core"}', values: 1x130}
      - {series: 'minvar_data_age_trading_days{portfolio="core"}', values: 2x130}
      - {series: 'minvar_source_up{source="vendor"}', values: 0x130}
      - {series: 'minvar_failures_total{kind="file_rejected"}', values: 0x100 1x29}
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 2h
        exp_samples:
          - {labels: '{alertname="MinvarDatabaseAway"}', value: 1}
          - {labels: '{alertname="MinvarPortfolioStuck"}', value: 1}
          - {labels: '{alertname="MinvarOrdersUndelivered"}', value: 1}
          - {labels: '{alertname="MinvarApprovalWaiting"}', value: 1}
          - {labels: '{alertname="MinvarAccountUnsound"}', value: 1}
          - {labels: '{alertname="MinvarDataStale"}', value: 1}
          - {labels: '{alertname="MinvarSourceFailing"}', value: 1}
          - {labels: '{alertname="MinvarNeedsReview"}', value: 1}
      - {expr: 'ALERTS{alertstate="firing"}', eval_time: 4m, exp_samples: []}
