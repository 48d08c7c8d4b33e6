- targets: ["127.0.0.1:9714"]
  labels: {fleet: local}
