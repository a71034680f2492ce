# Both would call out.
global:
  checkNewVersion: false
  sendAnonymousUsage: false
entryPoints:
  site:
    address: "{{.Address}}"
providers:
  file:
    filename: "{{.Folder}}/traefik-routes.yaml"
    watch: false
