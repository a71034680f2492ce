package rivals

import (
	"errors"
	"net"
	"os"
	"path/filepath"

	"tidepool.test/auth/tests/bench/internal/servers"
)

// LiteLLMKey is the one key that LiteLLM takes.
const LiteLLMKey = "sk-only-for-this-benchmark-0123456789"

// LiteLLM runs its proxy before a model, with one worker. By default it fetches files such as its prices, so it gets no network.
func LiteLLM(s Setup) (*servers.Process, error) {
	if !servers.HasOnlyLoopback() {
		return nil, errors.New("LiteLLM runs only where there is no network but loopback")
	}
	address := servers.FreeAddress()
	if err := s.writeConfigs(address, ""); err != nil {
		return nil, err
	}
	host, port, _ := net.SplitHostPort(address)
	cmd := s.Pinned(s.ServerCore, filepath.Join(s.Programs, "litellm"), "--config", s.file("litellm.yaml"), "--host", host, "--port", port)
	cmd.Env = []string{
		"PATH=" + os.Getenv("PATH"), "HOME=" + s.Folder,
		"LITELLM_MODE=PRODUCTION", "LITELLM_LOG=ERROR",
		"LITELLM_LOCAL_MODEL_COST_MAP=True", "LITELLM_LOCAL_ANTHROPIC_BETA_HEADERS=True",
	}
	return s.Start(cmd, address)
}
