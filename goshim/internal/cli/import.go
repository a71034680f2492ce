package cli

import (
	"bytes"
	"encoding/json"
	"fmt"
	"io"
	"net/http"

	"github.com/spf13/cobra"

	"tidepool.test/auth/goshim/internal/bridge"
	"tidepool.test/auth/goshim/internal/state"
)

const (
	maxRouteFileBytes = 256 << 20
	// Well under the API's limit on a body, and short enough that requests hardly wait for the table.
	batchBytes = 128 << 10
)

func routeImportCommand(server *server) *cobra.Command {
	return &cobra.Command{
		Use:   "import FILE|-",
		Short: "Adds or replaces the routes in what `route list --json` prints, or in a port-allocations.json",
		Args:  cobra.ExactArgs(1),
		RunE: func(command *cobra.Command, arguments []string) error {
			file, err := readRouteFile(arguments[0], command.InOrStdin())
			if err != nil {
				return fmt.Errorf("%s: %s", arguments[0], printable(err.Error()))
			}
			batches, err := batchesOf(file.Routes)
			if err != nil {
				return err
			}
			// Every batch is checked before any is stored.
			for _, path := range []string{"/imports?dry_run=true", "/imports"} {
				for _, batch := range batches {
					if err := server.call(http.MethodPost, path, batch, nil); err != nil {
						return err
					}
				}
			}
			report := fmt.Sprintf("imported routes: %d\n", len(file.Routes))
			for _, reason := range file.Skipped {
				report += "skipped: " + reason + "\n"
			}
			_, err = io.WriteString(command.OutOrStdout(), report)
			return err
		},
	}
}

type routeFile struct {
	Routes  []json.RawMessage `json:"routes"`
	Skipped []string          `json:"skipped"`
}

func readRouteFile(path string, stdin io.Reader) (file routeFile, err error) {
	var content []byte
	if path == "-" {
		content, err = state.ReadAll(stdin, maxRouteFileBytes)
	} else {
		content, err = state.ReadFile(path, maxRouteFileBytes)
	}
	if err != nil {
		return file, err
	}
	return file, bridge.Run(bridge.Command{Name: "read_route_file", Data: content}, &file)
}

func batchesOf(routes []json.RawMessage) (batches [][]byte, err error) {
	for len(routes) > 0 {
		batch := bytes.NewBufferString(`{"routes":[`)
		for separator := ""; len(routes) > 0 && batch.Len() < batchBytes; routes, separator = routes[1:], "," {
			batch.WriteString(separator)
			if err := json.Compact(batch, routes[0]); err != nil {
				return nil, err
			}
		}
		batches = append(batches, append(batch.Bytes(), "]}"...))
	}
	return batches, nil
}
