# With no database, LiteLLM knows one key, and neither limits it nor stores what it has used.
model_list:
  - model_name: {{.Model}}
    litellm_params:
      model: openai/{{.Model}}
      api_base: http://{{.Upstream}}/v1
      api_key: unused
general_settings:
  master_key: {{.LiteLLMKey}}
litellm_settings:
  telemetry: false
