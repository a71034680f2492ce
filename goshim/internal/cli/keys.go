package cli

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io/fs"
	"net/http"
	"path/filepath"
	"strings"
	"time"

	"github.com/gofrs/flock"
	"github.com/spf13/cobra"

	"tidepool.test/auth/goshim/internal/bridge"
	"tidepool.test/auth/goshim/internal/files"
	"tidepool.test/auth/goshim/internal/keysource"
)

const lockTimeout = time.Minute

func keysCommand(server *server) *cobra.Command {
	var file string
	command := &cobra.Command{Use: "keys", Short: "Edits and lists a file of API keys"}
	command.PersistentFlags().StringVar(&file, "file", "", "The key file")
	_ = command.MarkPersistentFlagRequired("file")
	command.AddCommand(
		keyEditCommand(&file, "add", "Adds a key and prints it, once; the file keeps only its hash"),
		keyEditCommand(&file, "rotate", "Prints a new key for a name, and lets the old one run out"),
		keyEditCommand(&file, "revoke", "Removes every key of a name"),
		keyListCommand(server, &file),
	)
	return group(command)
}

type keyEdit struct {
	Action   string   `json:"action"`
	Name     string   `json:"name"`
	Scopes   []string `json:"scopes,omitempty"`
	Audience []string `json:"audience,omitempty"`
	Expires  string   `json:"expires,omitempty"`
	Limit    string   `json:"limit,omitempty"`
	Grace    string   `json:"grace,omitempty"`
	Random   [24]byte `json:"random"`
}

func keyEditCommand(file *string, action, short string) *cobra.Command {
	edit := keyEdit{Action: action}
	command := &cobra.Command{
		Use:   action + " --file F NAME",
		Short: short,
		Args:  cobra.ExactArgs(1),
		RunE: func(command *cobra.Command, arguments []string) error {
			// A script's unset variable must not give a key with no end or no limit.
			for _, name := range []string{"expires", "limit"} {
				if flag := command.Flags().Lookup(name); flag != nil && flag.Changed && flag.Value.String() == "" {
					return fmt.Errorf("--%s is empty; give it a value, or leave it out", name)
				}
			}
			edit.Name = arguments[0]
			_, _ = rand.Read(edit.Random[:])
			key, err := edit.applyTo(*file)
			if err != nil {
				return errors.New(printable(*file + ": " + err.Error()))
			}
			if key != "" {
				_, err = fmt.Fprintln(command.OutOrStdout(), key)
			}
			return err
		},
	}
	flags := command.Flags()
	if action != "revoke" {
		flags.StringSliceVar(&edit.Scopes, "scope", nil, "A scope; repeat for more")
		flags.StringArrayVar(&edit.Audience, "aud", nil, "The key passes only where a token with this audience would; repeat for more")
		flags.StringVar(&edit.Expires, "expires", "", "When the new key ends: a date, or a duration such as 90d")
		flags.StringVar(&edit.Limit, "limit", "", "The new key's own limit, such as 60/m")
	}
	if action == "rotate" {
		flags.StringVar(&edit.Grace, "grace", "24h", "How long the old key stays good")
	}
	return command
}

// applyTo returns the new key, if the edit makes one.
func (e keyEdit) applyTo(path string) (string, error) {
	// Replacing the link itself would leave the file that it names as it was.
	if target, err := filepath.EvalSymlinks(path); err == nil {
		path = target
	}
	// The file is replaced, not rewritten, so the lock has to be on another.
	lock := flock.New(path+".lock", flock.SetPermissions(0o644))
	ctx, cancel := context.WithTimeout(context.Background(), lockTimeout)
	defer cancel()
	if _, err := lock.TryLockContext(ctx, 10*time.Millisecond); err != nil {
		return "", fmt.Errorf("locking it: %w", err)
	}
	defer func() { _ = lock.Unlock() }()
	content, err := files.ReadFile(path, keysource.MaxAPIKeysBytes)
	// An empty file is what touch and mktemp leave.
	if e.Action == "add" && (errors.Is(err, fs.ErrNotExist) || (err == nil && len(content) == 0)) {
		content, err = []byte("{}"), nil
	}
	if err != nil {
		return "", err
	}
	var edited struct{ File, Key string }
	if err := bridge.Run(bridge.Command{Name: "edit_key_file", Args: e, Data: content}, &edited); err != nil {
		return "", err
	}
	return edited.Key, files.Replace(path, []byte(edited.File))
}

type listedKey struct {
	ID       string   `json:"id"`
	Name     string   `json:"name"`
	Scopes   []string `json:"scopes"`
	Audience []string `json:"audience,omitempty"`
	Created  string   `json:"created,omitempty"`
	Expires  string   `json:"expires,omitempty"`
	Expired  bool     `json:"expired"`
	Limit    string   `json:"limit,omitempty"`
	LastUsed string   `json:"last_used,omitempty"`
}

func keyListCommand(server *server, file *string) *cobra.Command {
	var asJSON bool
	command := &cobra.Command{
		Use:   "list --file F [--json]",
		Short: "Lists the keys, with their last use if Caddy is running",
		Args:  cobra.NoArgs,
		RunE: func(command *cobra.Command, _ []string) error {
			var keys []listedKey
			content, err := files.ReadFile(*file, keysource.MaxAPIKeysBytes)
			if err == nil {
				err = bridge.Run(bridge.Command{Name: "list_key_file", Data: content}, &keys)
			}
			if err != nil {
				return errors.New(printable(*file + ": " + err.Error()))
			}
			var usage struct {
				LastUsed map[string]string `json:"last_used"`
			}
			if err := server.Call(http.MethodGet, "/keys/usage", nil, &usage); err != nil {
				command.PrintErrln("last use is not shown:", err)
			}
			rows := [][]string{{"NAME", "ID", "SCOPES", "AUDIENCE", "LIMIT", "CREATED", "EXPIRES", "LAST USED"}}
			for index := range keys {
				key := &keys[index]
				key.LastUsed = usage.LastUsed[key.ID]
				expires := key.Expires
				if key.Expired {
					expires += " (expired)"
				}
				rows = append(rows, []string{key.Name, key.ID, strings.Join(key.Scopes, ","), strings.Join(key.Audience, ","), key.Limit, key.Created, expires, key.LastUsed})
			}
			if asJSON {
				return printJSON(command.OutOrStdout(), map[string]any{"keys": keys})
			}
			return printTable(command.OutOrStdout(), rows)
		},
	}
	command.Flags().BoolVar(&asJSON, "json", false, "Print JSON")
	return command
}
