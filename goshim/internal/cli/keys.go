package cli

import (
	"context"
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
	command := &cobra.Command{Use: "keys", Short: "Edits and lists the stored API keys, or those in a file"}
	command.PersistentFlags().StringVar(&file, "file", "", "A key file to use in place of the running Caddy's stored keys")
	command.PersistentPreRunE = func(command *cobra.Command, _ []string) error {
		// A script's unset variable must not edit other keys than were meant, or give one with no end or no limit.
		for _, name := range []string{"file", "expires", "limit"} {
			if flag := command.Flags().Lookup(name); flag != nil && flag.Changed && flag.Value.String() == "" {
				return fmt.Errorf("--%s is empty; give it a value, or leave it out", name)
			}
		}
		return nil
	}
	command.AddCommand(
		keyEditCommand(server, &file, "add", "Adds a key and prints it, once; only its hash is kept"),
		keyEditCommand(server, &file, "rotate", "Prints a new key for a name, and lets the old one run out"),
		keyEditCommand(server, &file, "revoke", "Removes every key of a name"),
		keyListCommand(server, &file),
	)
	return group(command)
}

func keyEditCommand(server *server, file *string, action, short string) *cobra.Command {
	edit := bridge.KeyEdit{Action: action}
	command := &cobra.Command{
		Use:   action + " [--file F] NAME",
		Short: short,
		Args:  cobra.ExactArgs(1),
		RunE: func(command *cobra.Command, arguments []string) (err error) {
			edit.Name = arguments[0]
			var key string
			if *file == "" {
				key, err = editStoredKeys(server, edit)
			} else if key, err = editKeyFile(*file, edit); err != nil {
				return errors.New(printable(*file + ": " + err.Error()))
			}
			if key != "" {
				_, printErr := fmt.Fprintln(command.OutOrStdout(), key)
				err = errors.Join(err, printErr)
			}
			return err
		},
	}
	flags := command.Flags()
	if action != "revoke" {
		flags.StringSliceVar(&edit.Scopes, "scope", nil, "A scope; repeat for more")
		flags.StringArrayVar(&edit.Audience, "aud", nil, "The key passes only where a token with this audience would; repeat for more")
		flags.StringArrayVar(&edit.Models, "model", nil, "A model that the key may call, or a prefix that ends in *; repeat for more")
		flags.StringVar(&edit.Expires, "expires", "", "When the new key ends: a date, or a duration such as 90d")
		flags.StringVar(&edit.Limit, "limit", "", "The new key's own limit, such as 60/m")
	}
	if action == "rotate" {
		flags.StringVar(&edit.Grace, "grace", "24h", "How long the old key stays good")
	}
	return command
}

// editKeyFile returns the new key, if the edit makes one.
func editKeyFile(path string, edit bridge.KeyEdit) (string, error) {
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
	if edit.Action == "add" && (errors.Is(err, fs.ErrNotExist) || (err == nil && len(content) == 0)) {
		content, err = []byte("{}"), nil
	}
	if err != nil {
		return "", err
	}
	edited, key, err := bridge.EditKeyFile(edit, content)
	if err != nil {
		return "", err
	}
	return key, files.Replace(path, []byte(edited))
}

func keyListCommand(server *server, file *string) *cobra.Command {
	var asJSON bool
	command := &cobra.Command{
		Use:   "list [--file F] [--json]",
		Short: "Lists the keys, with their last use",
		Args:  cobra.NoArgs,
		RunE: func(command *cobra.Command, _ []string) error {
			keys, err := listKeys(command, server, *file)
			if err != nil {
				return err
			}
			rows := [][]string{{"NAME", "ID", "SCOPES", "AUDIENCE", "LIMIT", "MODELS", "CREATED", "EXPIRES", "LAST USED"}}
			for _, key := range keys {
				expires := key.Expires
				if key.Expired {
					expires += " (expired)"
				}
				scopes, audience, models := strings.Join(key.Scopes, ","), strings.Join(key.Audience, ","), strings.Join(key.Models, ",")
				rows = append(rows, []string{key.Name, key.ID, scopes, audience, key.Limit, models, key.Created, expires, key.LastUsed})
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

// listKeys needs no running Caddy for a file's keys.
func listKeys(command *cobra.Command, server *server, file string) (keys []bridge.ListedKey, err error) {
	if file == "" {
		return server.storedKeys(nil)
	}
	content, err := files.ReadArgument(file, keysource.MaxAPIKeysBytes)
	if err == nil {
		keys, err = bridge.ListKeyFile(content)
	}
	if err != nil {
		return nil, errors.New(printable(file + ": " + err.Error()))
	}
	var usage struct {
		LastUsed map[string]string `json:"last_used"`
	}
	if err := server.Call(http.MethodGet, "/keys/usage", nil, &usage); err != nil {
		command.PrintErrln("last use is not shown:", err)
	}
	for index := range keys {
		keys[index].LastUsed = usage.LastUsed[keys[index].ID]
	}
	return keys, nil
}
