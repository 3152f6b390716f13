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
  - interval: 1m
    input_series:
      - {series: 'nbdcache_writer_conflict{instance="h",client="shared"}', values: 0x5 1x5}
      - {series: 'nbdcache_writer_conflict{instance="h",client="fine"}', values: 0x10}
      - {series: 'nbdcache_refused_writes_total{instance="h",client="guarded"}', values: 0x5 3x5}
      - {series: 'nbdcache_refused_writes_total{instance="h",client="fine"}', values: 7x10}
      - {series: 'nbdcache_client_error{instance="h",client="replaced"}', values: 1x10}
      - {series: 'nbdcache_online{instance="h",client="replaced"}', values: 1x10}
      - {series: 'nbdcache_client_error{instance="h",client="absent"}', values: 1x10}
      - {series: 'nbdcache_online{instance="h",client="absent"}', values: 0x10}
      - {series: 'nbdcache_client_error{instance="h",client="fine"}', values: 0x10}
      - {series: 'nbdcache_online{instance="h",client="fine"}', values: 1x10}
    promql_expr_test:
      - expr: count by (alertname, client) (ALERTS{alertstate="firing"})
        eval_time: 8m
        exp_samples:
          - {labels: '{alertname="NbdcacheTwoWriters",client="shared"}', value: 1}
          - {labels: '{alertname="NbdcacheWritesRefused",client="guarded"}', value: 1}
          - {labels: '{alertname="NbdcacheDiskFault",client="replaced"}', value: 1}
          - {labels: '{alertname="NbdcacheClientOffline",client="absent"}', value: 1}
  # A frozen disk takes no write-back, so its dirty data may grow old.
  - interval: 1m
    input_series:
      - {series: 'nbdcache_disk_state{instance="h",client="stuck",state="frozen"}', values: 1x400}
      - {series: 'nbdcache_disk_state{instance="h",client="slow",state="frozen"}', values: 0x400}
      - {series: 'nbdcache_dirty_age_seconds{instance="h",client="stuck"}', values: 1300x400}
      - {series: 'nbdcache_dirty_age_seconds{instance="h",client="slow"}', values: 1300x400}
      - {series: 'nbdcache_dirty_age_limit_seconds{instance="h"}', values: 600x400}
    promql_expr_test:
      - expr: count by (alertname, client) (ALERTS{alertstate="firing"})
        eval_time: 370m
        exp_samples:
          - {labels: '{alertname="NbdcacheLongFreeze",client="stuck"}', value: 1}
          - {labels: '{alertname="NbdcacheWriteBackBehind",client="slow"}', value: 1}
  - interval: 1m
    input_series:
      - {series: 'nbdcache_lost_write_bytes{instance="h",client="lossy"}', values: 0x5 4096x5}
      - {series: 'nbdcache_lost_write_bytes{instance="h",client="fine"}', values: 0x10}
      - {series: 'nbdcache_cannot_flush{instance="h",client="volatile"}', values: 1x10}
      - {series: 'nbdcache_cannot_flush{instance="h",client="fine"}', values: 0x10}
    promql_expr_test:
      - expr: count by (alertname, client) (ALERTS{alertstate="firing"})
        eval_time: 8m
        exp_samples:
          - {labels: '{alertname="NbdcacheLostWrites",client="lossy"}', value: 1}
          - {labels: '{alertname="NbdcacheServerCannotFlush",client="volatile"}', value: 1}
  - interval: 1m
    input_series:
      - {series: 'nbdcache_mirror_state{instance="halved",state="degraded"}', values: 1x20}
      - {series: 'nbdcache_mirror_state{instance="fine",state="degraded"}', values: 0x20}
      - {series: 'nbdcache_mirror_state{instance="fine",state="whole"}', values: 1x20}
      - {series: 'nbdcache_cache_unmirrored_bytes{instance="stuck"}', values: 4096x20}
      - {series: 'nbdcache_cache_unmirrored_bytes{instance="fine"}', values: 0x15 4096x5}
    promql_expr_test:
      - expr: count by (alertname, instance) (ALERTS{alertstate="firing"})
        eval_time: 18m
        exp_samples:
          - {labels: '{alertname="NbdcacheMirrorDegraded",instance="halved"}', value: 1}
          - {labels: '{alertname="NbdcacheUnmirroredData",instance="stuck"}', value: 1}
