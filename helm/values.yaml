# docs/kubernetes.md is the manual, and values-example.yaml a full example.

image:
  # Build it from deploy/Dockerfile, and push it to a registry of your own.
  repository: roadcast
  tag: ""  # default: the chart's appVersion
  pullPolicy: IfNotPresent
  pullSecrets: []  # names

# The road network's time zone. It cannot change once readings are stored.
timezone: UTC
# Whose public holidays count, such as US or GB-ENG.
country: ""

# Each of these three is an s3:// prefix, or a folder below /data (see store.existingClaim).
network: ""  # holds detectors.*, before you install; loaded at each install and upgrade
history: ""  # past readings; loaded when you start the suspended CronJob "history"
inbox: ""  # each cycle first takes the files that have arrived here

database:
  # Holds postgresql://user:password@host/name, of a PostgreSQL 14 or newer.
  existingSecret: roadcast-database
  key: url

store:
  url: s3://roadcast/store  # or a folder below /data
  endpoint: ""  # of an S3 server other than Amazon's
  region: ""
  # Holds AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY. Not needed with a workload identity.
  existingSecret: ""
  # A ReadWriteMany claim, mounted at /data. NFS ignores fsGroup, so let user 10001 write to it.
  existingClaim: ""

# See docs/operating.md. keepHistoryDays may be added; without it, history is kept for ever.
settings:
  method: boosted
  deadlineS: 240
  lateS: 30
  staleMin: 15
  keepForecastDays: 14
  keepInboxDays: 7
  keepSqlReadingsDays: 92
  readerRole: roadcast_reader
  logFormat: json

# The text of roadcast.toml, for the methods' parameters: --set-file parameters=roadcast.toml
parameters: ""

# A Deployment of workers for each region, by the name that `roadcast regions` shows.
# A region takes any key of workerDefaults: --set regions.north.replicas=4
regions: {}

# Workers for every region that has none of its own. They take the same keys.
spare:
  replicas: 1

# Here and in scheduler, dashboard, cycle, demand, daily and loading, you may add
# nodeSelector, tolerations, affinity, topologySpreadConstraints and priorityClassName.
workerDefaults:
  replicas: 1  # with autoscaling, the least
  cacheGb: 4  # the history that a worker keeps; give it 2 GiB of memory more than this
  resources:
    requests: {cpu: 1, memory: 3Gi}  # a worker has one thread: add replicas, not cores
    limits: {memory: 6Gi}
  autoscaling:
    enabled: false
    maxReplicas: 4
    targetCpuPercent: 60

scheduler:
  resources:
    requests: {cpu: 200m, memory: 512Mi}
    limits: {memory: 2Gi}

# Speed forecasts. Turn them off for demand without detectors.
cycle:
  enabled: true
  resources:
    requests: {cpu: 500m, memory: 1Gi}
    limits: {memory: 4Gi}

# O-D forecasts. Workers of a region named "demand" take them.
demand:
  enabled: false
  # In the network's zone. Have it start as each interval of the demand does.
  schedule: "0 * * * *"
  activeDeadlineSeconds: 900
  resources:
    requests: {cpu: 500m, memory: 1Gi}
    limits: {memory: 4Gi}

daily:
  # In the network's zone: between two cycles, and after 06:00, when yesterday's last forecast can be scored.
  schedule: "2 7 * * *"
  activeDeadlineSeconds: 7200
  resources:
    requests: {cpu: 1, memory: 2Gi}
    limits: {memory: 8Gi}

# The migration hook, for which Helm waits only for its --timeout, and the job that loads history.
loading:
  activeDeadlineSeconds: 21600
  resources:
    requests: {cpu: 500m, memory: 1Gi}
    limits: {memory: 8Gi}

dashboard:
  replicas: 1
  resources:
    requests: {cpu: 100m, memory: 512Mi}
    limits: {memory: 1Gi}
  service:
    type: ClusterIP  # for another, admit its clients with an ipBlock in networkPolicy.dashboardFrom
    port: 8000
  # Guards the page and the API. Without a Secret, they are open to whoever reaches them.
  apiToken:
    existingSecret: ""
    key: token
  # Admit the ingress controller in networkPolicy.dashboardFrom.
  ingress:
    enabled: false
    className: ""
    host: ""
    tlsSecret: ""
    annotations: {}

# These need the Prometheus Operator. Admit Prometheus in networkPolicy.dashboardFrom.
monitoring:
  serviceMonitor: false
  prometheusRule: false
  labels: {}  # those by which your Prometheus selects both

# Mutual TLS between the scheduler, the workers and the jobs.
# Without it, whoever reaches the scheduler can run code on the workers.
tls:
  enabled: true
  # Holds ca.crt, tls.crt and tls.key. Without it, the chart makes them once and keeps them.
  existingSecret: ""

networkPolicy:
  enabled: true
  # Who may reach the dashboard and its metrics. The default is the release's namespace.
  dashboardFrom:
    - podSelector: {}
  # Rules that lead to PostgreSQL and S3, and to the source of a workload identity's credentials.
  # With any, all else is closed but port 53 and Dask's own traffic.
  egress: []

# For every pod.
serviceAccountName: ""  # an existing one, as for a workload identity
podLabels: {}
podAnnotations: {}
podSecurityContext:
  runAsNonRoot: true
  runAsUser: 10001
  runAsGroup: 10001
  fsGroup: 10001
  fsGroupChangePolicy: OnRootMismatch
  seccompProfile: {type: RuntimeDefault}
extraEnv: []
extraVolumes: []  # such as the authority behind PostgreSQL's or S3's certificate
extraVolumeMounts: []
