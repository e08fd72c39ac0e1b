# For `promtool test rules`.
rule_files: [../../deploy/alerts.yml]
tests:
  - name: a broken promise fires for its collection only
    interval: 1m
    input_series:
      - {series: 'annservice_promise_alarm{collection="films"}', values: 0 1x10}
      - {series: 'annservice_promise_alarm{collection="books"}', values: 0x11}
    promql_expr_test:
      - expr: count by (alertname, collection) (ALERTS{alertstate="firing"})
        eval_time: 8m
        exp_samples:
          - {labels: '{alertname="AnnservicePromiseBroken", collection="films"}', value: 1}
  - name: one refused write fires, and later clears
    interval: 1m
    input_series:
      - {series: 'annservice_requests_total{instance="a", status="507"}', values: _x3 1x20}
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 4m
        exp_samples:
          - {labels: '{alertname="AnnserviceDiskFull"}', value: 1}
      - expr: ALERTS
        eval_time: 15m
        exp_samples: []
