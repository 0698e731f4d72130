# Prometheus alert rules for tpm-agent. They expect the scrape job to be called tpm-agent.
groups:
  - name: tpm-agent
    rules:
      - alert: TpmAgentDown
        expr: up{job="tpm-agent"} == 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "The agent on {{ $labels.instance }} does not answer"
          description: Traffic goes on, but nothing is moved off a full or failed link.
      - alert: TpmAgentNotReady
        expr: tpm_agent_ready == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "The datapath on {{ $labels.instance }} does not work"
          description: Run `tpmctl doctor` there.
      - alert: TpmAgentSeesNoFlows
        expr: tpm_agent_flow_table_up == 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "The agent on {{ $labels.instance }} cannot attach its tc program"
          description: Flows are hashed, and none is moved. Run `tpmctl doctor` there.
      - alert: TpmLinkFailed
        expr: count by (link) (tpm_agent_link_failed == 1)
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "The link {{ $labels.link }} drops packets"
          description: "{{ $value }} hosts avoid it. `tpmctl fabric` on one of them shows its ends."
      - alert: TpmLinksAvoided
        expr: max(tpm_agent_avoided_links unless on (instance) tpm_agent_link_failed) > 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "Hosts that own a bridge avoid {{ $value }} failed links"
          description: "`tpmctl status` names them."
      - alert: TpmUplinkUnplugged
        expr: tpm_agent_unplugged_uplinks > 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "An uplink of {{ $labels.instance }} has no carrier"
          description: "`tpmctl status` names it."
      - alert: TpmBrokerLost
        expr: count(tpm_agent_broker_connected == 0)
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value }} agents cannot reach the broker"
          description: They place elephants by what they see themselves, which avoids fewer collisions.
      - alert: TpmReloadRefused
        expr: increase(tpm_agent_reloads_refused_total[15m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "The agent on {{ $labels.instance }} has kept its old configuration"
          description: The reason is in `journalctl -u tpm-agent`.
