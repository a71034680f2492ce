// Package cli is the `caddy tidepool` command.
package cli

import (
	"encoding/json"
	"fmt"
	"io"
	"strings"
	"text/tabwriter"
	"unicode"

	caddycmd "github.com/caddyserver/caddy/v2/cmd"
	"github.com/spf13/cobra"
)

// Register adds the command to Caddy.
func Register() {
	caddycmd.RegisterCommand(caddycmd.Command{
		Name:  "tidepool",
		Usage: "<command>",
		Short: "Mints and explains tokens, and manages Tidepool's state",
		CobraFunc: func(root *cobra.Command) {
			server := new(server)
			server.addFlags(root)
			root.AddCommand(mintCommand(server), explainCommand(server), revokeCommand(server), keysCommand(server))
			root.AddCommand(routeCommand(server), natCommand(server), statusCommand(server))
			group(root)
		},
	})
}

// group makes a command that only holds others fail on a name that it does not have.
func group(command *cobra.Command) *cobra.Command {
	command.Args = cobra.NoArgs
	command.RunE = func(command *cobra.Command, _ []string) error { return command.Help() }
	return command
}

func printJSON(out io.Writer, value any) error {
	encoder := json.NewEncoder(out)
	encoder.SetIndent("", "  ")
	encoder.SetEscapeHTML(false)
	return encoder.Encode(value)
}

// printTable writes aligned columns, with a dash for an empty cell.
func printTable(out io.Writer, rows [][]string) error {
	table := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)
	for _, row := range rows {
		for index, cell := range row {
			if row[index] = printable(cell); cell == "" {
				row[index] = "-"
			}
		}
		if _, err := fmt.Fprintln(table, strings.Join(row, "\t")); err != nil {
			return err
		}
	}
	return table.Flush()
}

// printable keeps other people's text from steering the terminal.
func printable(text string) string {
	return strings.Map(func(r rune) rune {
		if unicode.IsControl(r) {
			return unicode.ReplacementChar
		}
		return r
	}, text)
}
