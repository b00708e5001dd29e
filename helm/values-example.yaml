# A network of two regions, named in the region column of its detectors table.

image:
  repository: registry.example.com/roadcast

timezone: Asia/Taipei
country: TW
network: s3://traffic/network
history: s3://traffic/history
inbox: s3://traffic/inbox

database:
  existingSecret: roadcast-database

store:
  url: s3://traffic/store
  region: ap-northeast-1
  existingSecret: roadcast-s3

settings:
  keepHistoryDays: 800

parameters: |
  [matching]
  neighbours = 5

regions:
  north:
    replicas: 2
    cacheGb: 8
    resources:
      limits: {memory: 10Gi}
    nodeSelector:
      topology.kubernetes.io/zone: ap-northeast-1a
  south:
    replicas: 1
    autoscaling:
      enabled: true
      maxReplicas: 3

spare:
  replicas: 0

dashboard:
  apiToken:
    existingSecret: roadcast-api
  ingress:
    enabled: true
    className: traefik
    host: roadcast.example.com
    tlsSecret: roadcast-example-com

# Without the Prometheus Operator, leave this out.
monitoring:
  serviceMonitor: true
  prometheusRule: true
  labels:
    release: prometheus

networkPolicy:
  dashboardFrom:
    - namespaceSelector:
        matchExpressions:
          - {key: kubernetes.io/metadata.name, operator: In, values: [traefik, monitoring]}
  egress:
    - ports: [{port: 5432}, {port: 443}]
