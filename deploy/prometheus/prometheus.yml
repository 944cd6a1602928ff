# For the Compose file. Dashboards and alerts expect the job `fedspn`, and labels `site` and `role`.
global:
  scrape_interval: 10s
rule_files: [alerts.yaml]
scrape_configs:
  - job_name: fedspn
    static_configs:
      - {targets: ["north:9400"], labels: {site: north, role: party}}
      - {targets: ["river:9400"], labels: {site: river, role: party}}
      - {targets: ["summit:9400"], labels: {site: summit, role: party}}
      - {targets: ["coordinator:9400"], labels: {site: coordinator, role: coordinator}}
      - {targets: ["gateway:9400"], labels: {site: gateway, role: gateway}}
      - {targets: ["relay:9400"], labels: {site: relay, role: relay}}
