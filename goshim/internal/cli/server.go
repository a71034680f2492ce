package cli

import (
	"bytes"
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"strings"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig"
	caddycmd "github.com/caddyserver/caddy/v2/cmd"
	"github.com/spf13/cobra"
)

// server is the running Caddy, found as Caddy's own commands find it.
type server struct {
	address, config, adapter string
}

func (s *server) addFlags(command *cobra.Command) {
	flags := command.PersistentFlags()
	flags.StringVar(&s.address, "address", "", "The admin endpoint's address, if not the default")
	flags.StringVarP(&s.config, "config", "c", "", "A config file that names the admin endpoint's address")
	flags.StringVarP(&s.adapter, "adapter", "a", "", "The adapter for --config")
}

// Call makes one API call. body is sent as it is if it is bytes, and otherwise as JSON.
func (s *server) Call(method, path string, body, result any) error {
	answer, err := s.Open(method, path, body)
	if err != nil {
		return err
	}
	defer func() { _ = answer.Close() }()
	if result == nil {
		return nil
	}
	return json.NewDecoder(answer).Decode(result)
}

// Open is Call for an answer that is read as it comes.
func (s *server) Open(method, path string, body any) (io.ReadCloser, error) {
	response, err := s.send(method, path, body)
	if err != nil {
		return nil, err
	}
	return response.Body, nil
}

func (s *server) send(method, path string, body any) (*http.Response, error) {
	address, err := s.adminAddress()
	if err != nil {
		return nil, err
	}
	var content io.Reader
	if raw, ok := body.([]byte); ok {
		content = bytes.NewReader(raw)
	} else if body != nil {
		encoded, err := json.Marshal(body)
		if err != nil {
			return nil, err
		}
		content = bytes.NewReader(encoded)
	}
	// Caddy's helper never uses a connection twice, so one that stayed open would be lost.
	once := http.Header{"Connection": {"close"}}
	response, err := caddycmd.AdminAPIRequest(address, method, "/tidepool"+path, once, content)
	if err != nil {
		return nil, plainly(err, address)
	}
	return response, nil
}

// adminAddress does without Caddy's own helper, which logs as it goes.
func (s *server) adminAddress() (string, error) {
	if s.address != "" || s.config == "" {
		return cmp.Or(s.address, caddy.DefaultAdminListen), nil
	}
	config, err := os.ReadFile(s.config)
	if err != nil {
		return "", fmt.Errorf("--config: %w", err)
	}
	if s.adapter != "" || !json.Valid(config) {
		adapter := caddyconfig.GetAdapter(cmp.Or(s.adapter, "caddyfile"))
		if adapter == nil {
			return "", fmt.Errorf("--adapter: this Caddy has none named %q", s.adapter)
		}
		if config, _, err = adapter.Adapt(config, map[string]any{"filename": s.config}); err != nil {
			return "", fmt.Errorf("--config: %w", err)
		}
	}
	var parsed struct {
		Admin caddy.AdminConfig `json:"admin"`
	}
	if err := json.Unmarshal(config, &parsed); err != nil {
		return "", fmt.Errorf("--config: %w", err)
	}
	if parsed.Admin.Disabled {
		return "", errors.New("--config: it turns the admin endpoint off, which this command needs")
	}
	s.address = cmp.Or(caddy.NewReplacer().ReplaceAll(parsed.Admin.Listen, ""), caddy.DefaultAdminListen)
	return s.address, nil
}

// plainly digs the cause out of the one string that AdminAPIRequest makes of every failure.
func plainly(err error, address string) error {
	text := strings.TrimSpace(err.Error())
	var reply struct {
		Error struct{ Message string }
	}
	if start := strings.IndexByte(text, '{'); start >= 0 && json.Unmarshal([]byte(text[start:]), &reply) == nil {
		return errors.New(printable(reply.Error.Message))
	}
	if _, isNetwork := errors.AsType[net.Error](err); isNetwork || strings.HasPrefix(text, "performing request") {
		cause := text[strings.LastIndex(text, ": ")+2:]
		if cause == "permission denied" {
			return fmt.Errorf("this user may not open the admin endpoint at %s; run this as Caddy's user, or as root", address)
		}
		return fmt.Errorf("no Caddy answers at %s (%s); start it, or find it with --address or --config", address, cause)
	}
	if strings.Contains(text, "HTTP 404") {
		return fmt.Errorf("the Caddy at %s was built without Tidepool", address)
	}
	return errors.New(printable(text))
}
