# Run make_secrets.py first; docs/deployment.md has the steps.
name: feederflex

x-hardened: &hardened
  restart: unless-stopped
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  logging:
    driver: local

x-feederflex: &feederflex
  <<: *hardened
  build:
    context: ..
    dockerfile: deploy/Dockerfile
  init: true

x-study: &study
  type: bind
  source: ${FEEDERFLEX_STUDY_DIR:?set it to the folder that holds study.toml}
  target: /study
  read_only: true

services:
  daemon:
    <<: *feederflex
    command:
      - run
      - /study/study.toml
      - --broker=mqtts://mosquitto:8883
      - --state=/state
      - --log-format=json
      - --set=mqtt.username="daemon"
      - --set=mqtt.ca_file="/run/secrets/ca.crt"
      - --set=influx.url="http://influxdb:8086"
      - --set=http.host="0.0.0.0"
    environment:
      FEEDERFLEX_MQTT_PASSWORD_FILE: /run/secrets/daemon.password
      FEEDERFLEX_INFLUX_TOKEN_FILE: /run/secrets/influx.token
      FEEDERFLEX_OPERATOR_TOKEN_FILE: /run/secrets/operator.token
    secrets: [ca.crt, daemon.password, influx.token, operator.token]
    volumes:
      - *study
      - state:/state
    ports: ["127.0.0.1:8470:8470"]
    networks: [control, records]
    # Only an order of starting: the daemon runs without either.
    depends_on: [mosquitto, influxdb]
    stop_grace_period: 20s
    healthcheck:
      test: [CMD, python, -c, "import urllib.request as r; r.urlopen('http://127.0.0.1:8470/healthz', timeout=5)"]
      interval: 15s
      start_period: 120s

  # A simulated inverter for a trial: docker compose --profile simulated up
  gateway:
    <<: *feederflex
    profiles: [simulated]
    command:
      - gateway
      - /study/study.toml
      - --battery=${FEEDERFLEX_BATTERY:-b1}
      - --username=${FEEDERFLEX_BATTERY:-b1}
      - --broker=mqtts://mosquitto:8883
      - --ca-file=/run/secrets/ca.crt
      - --log-format=json
    environment:
      FEEDERFLEX_MQTT_PASSWORD_FILE: /run/secrets/gateway.password
    secrets: [ca.crt, gateway.password]
    volumes:
      - *study
    networks: [control]
    depends_on: [mosquitto]

  mosquitto:
    <<: *hardened
    image: eclipse-mosquitto:2.0.22
    user: "1883:1883"
    secrets: [ca.crt, broker.crt, broker.key, mosquitto.passwords]
    volumes:
      - ./mosquitto:/mosquitto/config:ro
    ports:
      - "${FEEDERFLEX_MQTT_ADDRESS:-127.0.0.1}:8883:8883"
      - "${FEEDERFLEX_MQTT_ADDRESS:-127.0.0.1}:8884:8884"
    networks: [control]

  influxdb:
    <<: *hardened
    image: influxdb:2.7
    # Its entry point starts as root, takes its volumes over, and changes to its own account.
    cap_add: [CHOWN, DAC_OVERRIDE, FOWNER, SETGID, SETUID]
    environment:
      DOCKER_INFLUXDB_INIT_MODE: setup
      DOCKER_INFLUXDB_INIT_USERNAME: admin
      DOCKER_INFLUXDB_INIT_PASSWORD_FILE: /run/secrets/influx-admin.password
      DOCKER_INFLUXDB_INIT_ADMIN_TOKEN_FILE: /run/secrets/influx.token
      DOCKER_INFLUXDB_INIT_ORG: feederflex
      DOCKER_INFLUXDB_INIT_BUCKET: feederflex
      INFLUXD_REPORTING_DISABLED: "true"
    secrets: [influx-admin.password, influx.token, influx-grafana.password]
    volumes:
      - ./influxdb:/docker-entrypoint-initdb.d:ro
      - influxdb-data:/var/lib/influxdb2
      - influxdb-config:/etc/influxdb2
    networks: [records]

  grafana:
    <<: *hardened
    image: grafana/grafana:11.6.0
    environment:
      GF_SECURITY_ADMIN_PASSWORD__FILE: /run/secrets/grafana-admin.password
      GF_SECURITY_SECRET_KEY__FILE: /run/secrets/grafana.secret
      GF_USERS_ALLOW_SIGN_UP: "false"
      GF_ANALYTICS_REPORTING_ENABLED: "false"
      GF_ANALYTICS_CHECK_FOR_UPDATES: "false"
    secrets: [grafana-admin.password, grafana.secret, influx-grafana.password]
    volumes:
      - ./grafana/provisioning:/etc/grafana/provisioning:ro
      - ./grafana/dashboards:/etc/grafana/dashboards:ro
      - grafana-data:/var/lib/grafana
    ports: ["127.0.0.1:3000:3000"]
    networks: [records, browser]
    depends_on: [influxdb]

networks:
  control: {}
  browser: {}
  records:
    internal: true

volumes:
  state: {}
  influxdb-data: {}
  influxdb-config: {}
  grafana-data: {}

secrets:
  ca.crt: { file: secrets/ca.crt }
  broker.crt: { file: secrets/broker.crt }
  broker.key: { file: secrets/broker.key }
  mosquitto.passwords: { file: secrets/mosquitto.passwords }
  daemon.password: { file: secrets/accounts/daemon.password }
  gateway.password: { file: "secrets/accounts/${FEEDERFLEX_BATTERY:-b1}.password" }
  operator.token: { file: secrets/operator.token }
  influx.token: { file: secrets/influx.token }
  influx-admin.password: { file: secrets/influx-admin.password }
  influx-grafana.password: { file: secrets/influx-grafana.password }
  grafana-admin.password: { file: secrets/grafana-admin.password }
  grafana.secret: { file: secrets/grafana.secret }
