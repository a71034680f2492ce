# The gateway as two replicas that share limits, stored keys and usage through Redis. README.md has the commands.
apiVersion: v1
kind: Namespace
metadata:
  name: api-gateway
  labels:
    pod-security.kubernetes.io/enforce: restricted
    pod-security.kubernetes.io/warn: restricted
---
# No pod starts until you add redis-password and keys.json. Applying this file again leaves them alone.
apiVersion: v1
kind: Secret
metadata: {name: gateway, namespace: api-gateway}
type: Opaque
---
apiVersion: v1
kind: ConfigMap
metadata: {name: gateway, namespace: api-gateway}
data:
  Caddyfile: |
    {
    	admin 127.0.0.1:2019
    	persist_config off
    	# A pod that is told to stop serves on until its Service has dropped it.
    	shutdown_delay 10s
    	grace_period 30s
    	servers {
    		trusted_proxies static {$TRUSTED_PROXIES}
    		trusted_proxies_strict
    	}
    	tidepool {
    		redis {$REDIS_URL}
    		redis_password {env.REDIS_PASSWORD}
    	}
    }

    (keys) {
    	api_keys {$API_KEYS}
    	limit per-key 600/m burst 100
    	limit_failures 30/m
    }

    :8080 {
    	log

    	handle /v1/* {
    		tidepool_auth {
    			import keys
    			audience llm
    			stored_keys
    			require_scope inference
    			meter llm
    			limit tpm 60000/m tokens
    			quota monthly 5000000/month tokens
    		}

    		reverse_proxy {$INFERENCE}
    	}

    	@unmetered path /sandboxes/* /metrics/*
    	handle @unmetered {
    		tidepool_auth {
    			import keys
    			allow * /sandboxes/* sandboxes
    			allow GET /metrics/* metrics
    		}

    		reverse_proxy /sandboxes/* {$SANDBOXES}
    		reverse_proxy /metrics/* {$METRICS}
    	}

    	respond 404
    }

    # For the probes. The Service does not lead here.
    :8081 {
    	route {
    		respond /live 200

    		@stopping vars {http.shutting_down} true
    		respond @stopping 503
    		# Ready means that the gate answers. Redis plays no part, since keys pass without it.
    		tidepool_auth /ready {
    			api_keys {$API_KEYS}
    			public /ready
    		}
    		respond /ready 200
    		respond 404
    	}
    }
---
apiVersion: v1
kind: Service
metadata: {name: gateway, namespace: api-gateway}
spec:
  selector: {app: gateway}
  ports:
    - {name: http, port: 80, targetPort: http}
---
apiVersion: apps/v1
kind: StatefulSet
metadata: {name: gateway, namespace: api-gateway}
spec:
  replicas: 2
  serviceName: gateway
  podManagementPolicy: Parallel
  selector:
    matchLabels: {app: gateway}
  template:
    metadata:
      labels: {app: gateway}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      # More than shutdown_delay and grace_period together.
      terminationGracePeriodSeconds: 45
      securityContext:
        runAsNonRoot: true
        runAsUser: 65532
        runAsGroup: 65532
        fsGroup: 65532
        # Or each start would open the state files to the group.
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: {type: RuntimeDefault}
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {app: gateway}
      containers:
        - name: caddy
          # Built from xcaddy/Dockerfile.
          image: caddy-tidepool
          imagePullPolicy: IfNotPresent
          command: [caddy, run, --config, /etc/caddy/Caddyfile]
          env:
            - {name: SANDBOXES, value: "sandboxes.default.svc:80"}
            - {name: INFERENCE, value: "inference.default.svc:80"}
            - {name: METRICS, value: "metrics.default.svc:80"}
            - {name: TRUSTED_PROXIES, value: ""}
            - {name: API_KEYS, value: /etc/api-keys/keys.json}
            - {name: REDIS_URL, value: "redis://redis:6379"}
            - name: REDIS_PASSWORD
              valueFrom:
                secretKeyRef: {name: gateway, key: redis-password}
            - {name: XDG_DATA_HOME, value: /data}
            - {name: XDG_CONFIG_HOME, value: /data/config}
          ports:
            - {name: http, containerPort: 8080}
            - {name: probes, containerPort: 8081}
          startupProbe:
            httpGet: {path: /live, port: probes}
            periodSeconds: 2
            failureThreshold: 60
          readinessProbe:
            httpGet: {path: /ready, port: probes}
            periodSeconds: 2
            timeoutSeconds: 2
          livenessProbe:
            httpGet: {path: /live, port: probes}
            timeoutSeconds: 5
          resources:
            requests: {cpu: 100m, memory: 256Mi}
            limits: {memory: 1Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            # Caddy's images mark the binary with this capability, and Linux will not run it without.
            capabilities: {drop: [ALL], add: [NET_BIND_SERVICE]}
          volumeMounts:
            - {name: state, mountPath: /data}
            - {name: config, mountPath: /etc/caddy, readOnly: true}
            # No subPath: Kubernetes never updates such a mount.
            - {name: api-keys, mountPath: /etc/api-keys, readOnly: true}
      volumes:
        - name: config
          configMap: {name: gateway}
        - name: api-keys
          secret:
            secretName: gateway
            items:
              - {key: keys.json, path: keys.json}
  volumeClaimTemplates:
    - metadata: {name: state}
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 1Gi}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata: {name: gateway, namespace: api-gateway}
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {app: gateway}
---
# This Redis keeps nothing: when it restarts, rates start again, and the gateways give it the rest from their volumes.
apiVersion: apps/v1
kind: Deployment
metadata: {name: redis, namespace: api-gateway}
spec:
  replicas: 1
  # Two at once would each count a part of the requests.
  strategy: {type: Recreate}
  selector:
    matchLabels: {app: redis}
  template:
    metadata:
      labels: {app: redis}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 65532
        runAsGroup: 65532
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: redis
          image: redis:7.4-alpine
          command: [redis-server, --save, "", --maxmemory, 128mb, --requirepass, $(REDIS_PASSWORD)]
          env:
            - name: REDIS_PASSWORD
              valueFrom:
                secretKeyRef: {name: gateway, key: redis-password}
          ports:
            - {name: redis, containerPort: 6379}
          readinessProbe:
            tcpSocket: {port: redis}
            periodSeconds: 2
          resources:
            requests: {cpu: 50m, memory: 64Mi}
            limits: {memory: 256Mi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
---
apiVersion: v1
kind: Service
metadata: {name: redis, namespace: api-gateway}
spec:
  selector: {app: redis}
  ports:
    - {name: redis, port: 6379, targetPort: redis}
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata: {name: redis, namespace: api-gateway}
spec:
  podSelector:
    matchLabels: {app: redis}
  ingress:
    - from:
        - podSelector:
            matchLabels: {app: gateway}
      ports:
        - {port: redis}
