# A link whose name starts with "fso" counts as a beam, and any other as its backup.
# At a hub, each site alerts by itself, and a summary names it as INSTANCE/SITE.
groups:
  - name: raptor-gw
    rules:
      - alert: RaptorGwNotAnswering
        expr: up{job="raptor-gw"} == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "The gateway at {{ $labels.instance }} does not answer"
          cure: "Run `systemctl status 'raptor-gw@*'` on that host."

      - alert: RaptorGwPeerLost
        expr: raptor_gw_up == 0 unless on (job, instance) raptor_gw_files_total{direction="receive"}
        for: 30s
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }}{{ with $labels.site }}/{{ . }}{{ end }} has no working tunnel"
          cure: "Run `raptor-gw doctor` at both ends."

      - alert: RaptorGwBackupDown
        expr: |
          min without (direction) (raptor_gw_link_up{link!~"fso.*"}) == 0
          unless on (job, instance, site) raptor_gw_up == 0
          unless raptor_gw_link_quota_used_bytes >= raptor_gw_link_quota_bytes
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "Backup link {{ $labels.link }} of {{ $labels.instance }}{{ with $labels.site }}/{{ . }}{{ end }} is down"
          cure: "The next fog will cut the tunnel. Run `raptor-gw doctor`, and check the radio."

      - alert: RaptorGwQuotaLow
        expr: raptor_gw_link_quota_used_bytes / raptor_gw_link_quota_bytes >= 0.8 < 1
        labels: {severity: warning}
        annotations:
          summary: "Link {{ $labels.link }} of {{ $labels.instance }}{{ with $labels.site }}/{{ . }}{{ end }} has used {{ $value | humanizePercentage }} of its quota"
          cure: "Send less on it, or raise `quota` and reload. At 100% it stops."

      - alert: RaptorGwQuotaSpent
        expr: raptor_gw_link_quota_used_bytes >= raptor_gw_link_quota_bytes
        labels: {severity: critical}
        annotations:
          summary: "Link {{ $labels.link }} of {{ $labels.instance }}{{ with $labels.site }}/{{ . }}{{ end }} has spent its quota, and is stopped"
          cure: "Raise `quota` and reload, or do without the link until its new month."

      # A one-way receiver has no direction "send".
      - alert: RaptorGwOnRadioOnly
        expr: |
          max without (link, direction) (
            raptor_gw_link_up{link=~"fso.*", direction="send"} or ignoring (direction) raptor_gw_link_up{link=~"fso.*"}
          ) == 0
          unless on (job, instance, site) raptor_gw_up == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }}{{ with $labels.site }}/{{ . }}{{ end }} sends on its backup alone"
          cure: "In clear weather, check the beam's path, lenses and aim."

      - alert: RaptorGwLossAfterRepair
        expr: increase(raptor_gw_lost_blocks_total[5m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }}{{ with $labels.site }}/{{ . }}{{ end }} lost traffic that the code could not repair"
          cure: "Look for outages in the log. On a one-way link, raise `overhead`."

      - alert: RaptorGwConfigRejected
        expr: raptor_gw_config_ok == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} refused its new config, and would not survive a restart"
          cure: "Run `raptor-gw check` on the file, mend it and reload."

      # An idle sender is still heard, so this never fires for want of files.
      - alert: RaptorGwSenderSilent
        expr: raptor_gw_up == 0 and on (job, instance) raptor_gw_files_total{direction="receive"}
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} hears nothing from the sender of its files"
          cure: "Check the sender's service and the link. One way, the sender cannot know."

      - alert: RaptorGwFilesFailed
        expr: increase(raptor_gw_files_failed_total[15m]) > 0 or delta(raptor_gw_files_missing[15m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} could not {{ $labels.direction }} some files"
          cure: "The log names them. At the receiver, so does `raptor-gw missing FOLDER`."

  # Weather passes, and dirt and drift stay. So these compare the beam's best hours of the last day with
  # those of the week before, which a night of fog does not move.
  - name: raptor-gw-trends
    interval: 2m
    rules:
      - record: link:raptor_gw_loss:ratio_rate1h
        expr: |
          rate(raptor_gw_link_lost_bytes_total[1h])
          / ignoring (direction) (rate(raptor_gw_link_bytes_total{direction="send"}[1h]) > 0)

      - alert: RaptorGwBeamWorsening
        expr: |
          quantile_over_time(0.25, link:raptor_gw_loss:ratio_rate1h{link=~"fso.*"}[1d])
          > 0.005 + 2 * quantile_over_time(0.25, link:raptor_gw_loss:ratio_rate1h[7d] offset 1d)
        for: 12h
        labels: {severity: warning}
        annotations:
          summary: "Beam {{ $labels.link }} of {{ $labels.instance }}{{ with $labels.site }}/{{ . }}{{ end }} loses more than it did last week"
          cure: "Drain it, clean the lenses, and aim it with `raptor-gw status --watch`."

      - alert: RaptorGwBeamDimming
        expr: |
          quantile_over_time(0.75, raptor_gw_link_power_dbm{direction="receive"}[1d])
          < quantile_over_time(0.75, raptor_gw_link_power_dbm[7d] offset 1d) - 3
        for: 12h
        labels: {severity: warning}
        annotations:
          summary: "Beam {{ $labels.link }} of {{ $labels.instance }} gets half the light of last week"
          cure: "Drain it, clean the lenses, and aim it with `raptor-gw status --watch`."
