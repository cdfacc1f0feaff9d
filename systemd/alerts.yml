# Prometheus alert rules. They expect the scrape job to be named `recorder`.
groups:
  - name: recorder
    rules:
      - alert: RecorderDown
        expr: up{job="recorder"} == 0
        for: 1m
        labels: {severity: critical}
        annotations: {summary: "The recorder is not answering."}
      - alert: RecorderLosingFrames
        expr: increase(recorder_frames_shed_total[5m]) > 0 or recorder_journal_failing == 1
        labels: {severity: critical}
        annotations: {summary: "The {{ $labels.journal }} journal cannot be written."}
      - alert: RecorderFeedDown
        expr: recorder_feed_up == 0
        for: 5m
        labels: {severity: critical}
        annotations: {summary: "{{ $labels.feed }} gets no rows for some of its streams."}
      - alert: RecorderStreamsNotServed
        expr: recorder_failing_streams{condition=~"refused|unacknowledged|silent"} > 0
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "{{ $value }} streams of {{ $labels.feed }} are {{ $labels.condition }}."}
      - alert: RecorderStreamsLost
        expr: recorder_failing_streams{condition=~"disconnected|logged_out|broken_book"} > 0
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "{{ $value }} streams of {{ $labels.feed }} are {{ $labels.condition }}."}
      - alert: RecorderFeedLate
        expr: recorder_delay_seconds > 10
        for: 1m
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.feed }} is {{ $value }} s behind the venue."}
      - alert: RecorderFramesMakeNoRows
        expr: recorder_failing_streams{condition=~"undecodable|no_rows"} > 0
        for: 1m
        labels: {severity: critical}
        annotations: {summary: "{{ $labels.feed }} gets frames that yield no rows; the venue may have changed them."}
      - alert: RecorderSomeFramesUndecodable
        expr: increase(recorder_undecodable_frames_total[1h]) > 0
        labels: {severity: info}
        annotations: {summary: "Some frames of {{ $labels.feed }} could not be decoded; see its gaps."}
      - alert: RecorderSymbolsGoneOrRenamed
        expr: recorder_noted_streams{condition=~"refused|unacknowledged|renamed"} > 0
        labels: {severity: info}
        annotations: {summary: "{{ $labels.feed }} names symbols that the venue has dropped or renamed."}
      - alert: RecorderUnknownFields
        expr: recorder_unknown_fields > 0
        labels: {severity: info}
        annotations: {summary: "{{ $labels.feed }} gets fields that Parquet has no column for."}
      - alert: RecorderBackfillOverdue
        expr: recorder_backfill_age_seconds > 3600
        labels: {severity: warning}
        annotations: {summary: "An outage of {{ $labels.feed }} has waited an hour for its backfill."}
      - alert: RecorderFeedSilent
        expr: increase(recorder_frames_total[30m]) == 0
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.feed }} is connected and has had no data for half an hour."}
      - alert: RecorderRollBehind
        expr: recorder_roll_lag_seconds > 1800 or recorder_roll_problems > 0
        for: 10m
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.journal }} is not reaching Parquet."}
      - alert: RecorderDiskFilling
        expr: predict_linear(recorder_disk_free_bytes[6h], 2 * 86400) < 0
        for: 30m
        labels: {severity: warning}
        annotations: {summary: "At this rate the disk is full within two days."}
      - alert: RecorderUploadsFailing
        expr: recorder_uploads_failing == 1
        for: 30m
        labels: {severity: warning}
        annotations: {summary: "The store has been unreachable for half an hour."}
      - alert: RecorderTradesMissing
        expr: recorder_audit_incomplete_streams{table=~"trades"} > 0
        for: 13h
        labels: {severity: warning}
        annotations: {summary: "Three repairs have not made yesterday's trades of {{ $labels.exchange }} complete."}
      - alert: RecorderAuditNotRunning
        expr: time() - recorder_audit_timestamp_seconds > 2 * 86400
        labels: {severity: warning}
        annotations: {summary: "No audit has finished for two days."}
      - alert: RecorderConfigRefused
        expr: recorder_config_refused == 1
        labels: {severity: warning}
        annotations: {summary: "The last reload was refused, and a restart would fail."}
