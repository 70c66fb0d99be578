# promtool test rules alerts_test.yml
# Each case lists every alert that fires, so one that fires without cause fails it too.
rule_files: [alerts.yml]
evaluation_interval: 2m

tests:
  - name: a fade between two looks alerts nobody
    interval: 2m
    input_series:
      - {series: 'up{job="raptor-gw", instance="a"}', values: 1x10}
      - {series: 'raptor_gw_up{instance="a"}', values: 1 1 0 1x7}
      - {series: 'raptor_gw_config_ok{instance="a"}', values: 1x10}
      - {series: 'raptor_gw_lost_blocks_total{instance="a"}', values: 7x10}
      - {series: 'raptor_gw_link_up{instance="a", link="fso", direction="send"}', values: 1 0 0 0 1x6}
      - {series: 'raptor_gw_link_up{instance="a", link="rf", direction="send"}', values: 1 1 0 1x7}
    promql_expr_test:
      - {expr: 'count_over_time(ALERTS{alertstate="firing"}[1h])', eval_time: 20m, exp_samples: []}

  - name: fog leaves the radio alone
    interval: 2m
    input_series:
      - {series: 'raptor_gw_up{instance="a"}', values: 1x10}
      - {series: 'raptor_gw_link_up{instance="a", link="fso", direction="send"}', values: 1 0x9}
      - {series: 'raptor_gw_link_up{instance="a", link="rf", direction="send"}', values: 1x10}
    promql_expr_test:
      - expr: &firing count by (alertname, link) (ALERTS{alertstate="firing"})
        eval_time: 10m
        exp_samples: [{labels: '{alertname="RaptorGwOnRadioOnly"}', value: 1}]

  - name: the backup dies one way, in clear weather
    interval: 2m
    input_series:
      - {series: 'raptor_gw_up{instance="a"}', values: 1x10}
      - {series: 'raptor_gw_link_up{instance="a", link="fso", direction="send"}', values: 1x10}
      - {series: 'raptor_gw_link_up{instance="a", link="rf", direction="send"}', values: 1x10}
      - {series: 'raptor_gw_link_up{instance="a", link="rf", direction="receive"}', values: 1 0x9}
    promql_expr_test:
      - {expr: *firing, eval_time: 10m, exp_samples: [{labels: '{alertname="RaptorGwBackupDown", link="rf"}', value: 1}]}

  - name: a quota runs low, is spent, and starts again
    interval: 2m
    input_series:
      - {series: 'raptor_gw_up{instance="a"}', values: 1x10}
      - {series: 'raptor_gw_link_up{instance="a", link="lte", direction="send"}', values: 1x2 0x4 1x2}
      - {series: 'raptor_gw_link_quota_bytes{instance="a", link="lte"}', values: 100x10}
      - {series: 'raptor_gw_link_quota_used_bytes{instance="a", link="lte"}', values: 0 79 80 100x4 0x2}
    promql_expr_test:
      - {expr: *firing, eval_time: 2m, exp_samples: []}
      - {expr: *firing, eval_time: 4m, exp_samples: [{labels: '{alertname="RaptorGwQuotaLow", link="lte"}', value: 1}]}
      - {expr: *firing, eval_time: 14m, exp_samples: [{labels: '{alertname="RaptorGwQuotaSpent", link="lte"}', value: 1}]}
      - {expr: *firing, eval_time: 18m, exp_samples: []}

  - name: a lost peer is one alert, not one for each link
    interval: 2m
    input_series:
      - {series: 'raptor_gw_up{instance="a"}', values: 1 0x9}
      - {series: 'raptor_gw_link_up{instance="a", link="fso", direction="send"}', values: 1 0x9}
      - {series: 'raptor_gw_link_up{instance="a", link="rf", direction="send"}', values: 1 0x9}
    promql_expr_test:
      - {expr: *firing, eval_time: 16m, exp_samples: [{labels: '{alertname="RaptorGwPeerLost"}', value: 1}]}

  - name: at a hub, a lost site is named, and does not hide another's trouble
    interval: 2m
    input_series:
      - {series: 'raptor_gw_up{instance="hub", site="van1"}', values: 1 0x9}
      - {series: 'raptor_gw_link_up{instance="hub", site="van1", link="lte", direction="send"}', values: 1 0x9}
      - {series: 'raptor_gw_up{instance="hub", site="van2"}', values: 1x10}
      - {series: 'raptor_gw_link_up{instance="hub", site="van2", link="lte", direction="send"}', values: 1 0x9}
    promql_expr_test:
      - expr: count by (alertname, site) (ALERTS{alertstate="firing"})
        eval_time: 16m
        exp_samples:
          - {labels: '{alertname="RaptorGwPeerLost", site="van1"}', value: 1}
          - {labels: '{alertname="RaptorGwBackupDown", site="van2"}', value: 1}
    alert_rule_test:
      - alertname: RaptorGwPeerLost
        eval_time: 16m
        exp_alerts:
          - exp_labels: {severity: critical, instance: hub, site: van1}
            exp_annotations: {summary: hub/van1 has no working tunnel, cure: Run `raptor-gw doctor` at both ends.}

  - name: the gateway stops answering
    interval: 2m
    input_series:
      - {series: 'up{job="raptor-gw", instance="a"}', values: 1 0x9}
      - {series: 'up{job="node", instance="b"}', values: 0x10}
    promql_expr_test:
      - {expr: *firing, eval_time: 10m, exp_samples: [{labels: '{alertname="RaptorGwNotAnswering"}', value: 1}]}

  - name: lost blocks alert for a while, and a restart does not
    interval: 2m
    input_series:
      - {series: 'raptor_gw_lost_blocks_total{instance="a"}', values: 0 0 3x5 0x5}
    promql_expr_test:
      - {expr: *firing, eval_time: 4m, exp_samples: [{labels: '{alertname="RaptorGwLossAfterRepair"}', value: 1}]}
      - {expr: *firing, eval_time: 16m, exp_samples: []}

  - name: a reload is refused
    interval: 2m
    input_series:
      - {series: 'raptor_gw_config_ok{instance="a"}', values: 1 0x9}
    promql_expr_test:
      - {expr: *firing, eval_time: 10m, exp_samples: [{labels: '{alertname="RaptorGwConfigRejected"}', value: 1}]}

  - name: a receiver of files loses its sender, and then learns what it missed
    interval: 2m
    input_series:
      - {series: 'raptor_gw_up{instance="b"}', values: 1 0x3 1x15}
      - {series: 'raptor_gw_files_total{instance="b", direction="receive"}', values: 5x20}
      - {series: 'raptor_gw_files_failed_total{instance="b", direction="receive"}', values: 0x5 3x14}
      - {series: 'raptor_gw_files_missing{instance="b", direction="receive"}', values: 0x5 3x14}
    promql_expr_test:
      - {expr: *firing, eval_time: 6m, exp_samples: [{labels: '{alertname="RaptorGwSenderSilent"}', value: 1}]}
      - {expr: *firing, eval_time: 14m, exp_samples: [{labels: '{alertname="RaptorGwFilesFailed"}', value: 1}]}
      - {expr: *firing, eval_time: 36m, exp_samples: []}

  # Three days at 0.1% loss and -12 dBm, then two more.
  - name: a dirty lens alerts, and sixteen hours of fog do not
    interval: 30m
    input_series:
      - {series: 'raptor_gw_link_bytes_total{link="fso-dirty", direction="send"}', values: 0+1000x240}
      - {series: 'raptor_gw_link_lost_bytes_total{link="fso-dirty"}', values: 0+1x144 174+30x95}
      - {series: 'raptor_gw_link_power_dbm{link="fso-dirty", direction="receive"}', values: -12x144 -17x95}
      - {series: 'raptor_gw_link_bytes_total{link="fso-foggy", direction="send"}', values: 0+1000x240}
      - {series: 'raptor_gw_link_lost_bytes_total{link="fso-foggy"}', values: 0+1x144 1144+1000x31 32145+1x63}
      - {series: 'raptor_gw_link_power_dbm{link="fso-foggy", direction="receive"}', values: -12x144 -40x31 -12x63}
    promql_expr_test:
      - expr: count by (alertname, link) (count_over_time(ALERTS{alertstate="firing"}[5d]))
        eval_time: 5d
        exp_samples:
          - {labels: '{alertname="RaptorGwBeamWorsening", link="fso-dirty"}', value: 1}
          - {labels: '{alertname="RaptorGwBeamDimming", link="fso-dirty"}', value: 1}
