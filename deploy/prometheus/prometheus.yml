# Scrapes a fleet. List the machines in targets/*.yml: Prometheus picks up changes by itself.
# Each guard must be reachable, for example with ENFORCER_OPTIONS="--metrics :9714".
global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files:
  - alerts.yml

scrape_configs:
  - job_name: enforcer
    file_sd_configs:
      - files: [targets/*.yml]
    # No label grows with use, so a machine past this has a fault.
    sample_limit: 10000
