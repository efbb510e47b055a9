apiVersion: 1
datasources:
  - name: Feederflex
    uid: feederflex
    type: influxdb
    access: proxy
    url: http://influxdb:8086
    isDefault: true
    user: grafana
    jsonData:
      dbName: feederflex
      httpMode: POST
      timeInterval: 10s
    secureJsonData:
      password: $__file{/run/secrets/influx-grafana.password}
