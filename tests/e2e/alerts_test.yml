rule_files: [../../conf/alerts.yml]
tests:
  - interval: 1m
    input_series:
      - {series: 'nbdcache_dirty_age_seconds{instance="h",client="slow"}', values: 1300x10}
      - {series: 'nbdcache_dirty_age_seconds{instance="h",client="fine"}', values: 590x10}
      - {series: 'nbdcache_dirty_age_limit_seconds{instance="h"}', values: 600x10}
      - {series: 'nbdcache_lost_bytes{instance="h",client="slow"}', values: 0x10}
      - {series: 'nbdcache_lost_bytes{instance="h",client="fine"}', values: 0x5 4096x5}
    promql_expr_test:
      - expr: count by (alertname, client) (ALERTS{alertstate="firing"})
        eval_time: 8m
        exp_samples:
          - {labels: '{alertname="NbdcacheWriteBackBehind",client="slow"}', value: 1}
          - {labels: '{alertname="NbdcacheLostData",client="fine"}', value: 1}
