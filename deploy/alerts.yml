groups:
  - name: annservice
    rules:
      - alert: AnnservicePromiseBroken
        expr: annservice_promise_alarm == 1
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "Audits show that {{ $labels.collection }} does not keep its promise."
          action: Recalibrate on real queries with annservice audit, or set the guarantee to proven.

      - alert: AnnserviceCollectionCorrupt
        expr: annservice_corrupt == 1
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.collection }} is damaged."
          action: Run annservice check --repair, or restore a backup.

      - alert: AnnserviceDown
        expr: up{job="annservice"} == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} does not answer, or refuses the read key."

      - alert: AnnserviceNotReady
        expr: annservice_ready == 0
        for: 10m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} has not become ready."

      - alert: AnnserviceDiskFull
        # A series first appears with the value 1, which increase() alone would miss.
        expr: >-
          sum by (instance) (
            increase(annservice_requests_total{status="507"}[5m]) > 0
            or annservice_requests_total{status="507"} unless annservice_requests_total offset 5m
          )
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} refuses writes because its disk is full."

      - alert: AnnserviceErrors
        expr: sum by (instance) (rate(annservice_requests_total{status="500"}[5m])) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} keeps answering 500. Its log has the causes."

      - alert: AnnserviceOverloaded
        expr: >-
          sum by (instance) (rate(annservice_requests_total{status="429"}[5m]))
          / sum by (instance) (rate(annservice_requests_total[5m])) > 0.05
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} refuses more than 5% of requests as busy."
