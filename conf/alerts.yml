# Example rules for Prometheus. They expect the daemon to be scraped as the job "nbdcache".
groups:
  - name: nbdcache
    rules:
      - alert: NbdcacheDown
        expr: up{job="nbdcache"} == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "nbdcached on {{ $labels.instance }} does not answer"
      - alert: NbdcacheLostData
        expr: nbdcache_lost_bytes > 0
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.client }} has dirty data that cannot be read"
      - alert: NbdcacheLostWrites
        expr: nbdcache_lost_write_bytes > 0
        labels: {severity: critical}
        annotations:
          summary: "The disk of {{ $labels.client }} may have lost writes; see nbdcachectl status"
      - alert: NbdcacheServerCannotFlush
        expr: nbdcache_cannot_flush == 1
        labels: {severity: warning}
        annotations:
          summary: "The server of {{ $labels.client }} offers neither flush nor FUA"
      - alert: NbdcacheDeviceFailed
        expr: nbdcache_cache_healthy == 0
        for: 15m
        labels: {severity: critical}
        annotations:
          summary: "A cache device has failed, is missing, or is slow to leave"
      - alert: NbdcacheMirrorDegraded
        expr: nbdcache_mirror_state{state="degraded"} == 1
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "The mirror on {{ $labels.instance }} lacks a second device and writes through"
      - alert: NbdcacheUnmirroredData
        expr: nbdcache_cache_unmirrored_bytes > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "Dirty data on {{ $labels.instance }} still has only one good copy"
      - alert: NbdcacheClientOffline
        expr: nbdcache_online == 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.client }} is not served"
      - alert: NbdcacheDiskFault
        expr: nbdcache_client_error == 1 and nbdcache_online == 1
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "The disk of {{ $labels.client }} is refused or failing; see nbdcachectl status"
      - alert: NbdcacheTwoWriters
        expr: nbdcache_writer_conflict == 1
        labels: {severity: critical}
        annotations:
          summary: "Two processes write to {{ $labels.client }}; the log names them"
      - alert: NbdcacheWritesRefused
        expr: increase(nbdcache_refused_writes_total[10m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "A second process tries to write to {{ $labels.client }}"
      - alert: NbdcacheLongFreeze
        expr: nbdcache_disk_state{state="frozen"} == 1
        for: 6h
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.client }} has been frozen for hours; is its backup stuck?"
      - alert: NbdcacheDeviceErrors
        expr: increase(nbdcache_device_errors_total[1h]) > 0
        labels: {severity: warning}
        annotations:
          summary: "Cache device {{ $labels.device }} gives errors"
      - alert: NbdcacheBackingErrors
        expr: increase(nbdcache_backing_errors_total[10m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "The backing disk of {{ $labels.client }} gives errors"
      - alert: NbdcacheWriteBackBehind
        expr: >
          nbdcache_dirty_age_seconds > ignoring(client) group_left 2 * nbdcache_dirty_age_limit_seconds
          unless ignoring(state) nbdcache_disk_state{state="frozen"} == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Dirty data of {{ $labels.client }} is well past its age limit"
      - alert: NbdcacheWear
        expr: rate(nbdcache_cache_written_bytes_total[1d]) * 86400 > 3 * nbdcache_cache_capacity_bytes
        for: 1d
        labels: {severity: info}
        annotations:
          summary: "The cache is written over three times a day; consider policy.write_budget"
