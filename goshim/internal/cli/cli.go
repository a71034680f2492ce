// Package cli is the `caddy tidepool` command.
package cli

import (
	"encoding/json"
	"fmt"
	"io"
	"strings"
	"text/tabwriter"
	"unicode"
	"unicode/utf16"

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
			root.AddCommand(routeCommand(server), natCommand(server), statusCommand(server), usageCommand(server))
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
	var encoded strings.Builder
	encoder := json.NewEncoder(&encoded)
	encoder.SetIndent("", "  ")
	encoder.SetEscapeHTML(false)
	if err := encoder.Encode(value); err != nil {
		return err
	}
	// The escapes that printable writes are JSON's own.
	for line := range strings.Lines(encoded.String()) {
		if _, err := fmt.Fprintln(out, printable(strings.TrimSuffix(line, "\n"))); err != nil {
			return err
		}
	}
	return nil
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

// printable keeps other people's text from steering the terminal. Controls, line breaks and
// invisible characters, such as those that reverse the text's direction, become \uXXXX.
func printable(text string) string {
	var shown strings.Builder
	for _, r := range text {
		if !unicode.In(r, unicode.Cc, unicode.Cf, unicode.Zl, unicode.Zp) {
			shown.WriteRune(r)
			continue
		}
		for _, unit := range utf16.AppendRune(nil, r) {
			fmt.Fprintf(&shown, `\u%04x`, unit)
		}
	}
	return shown.String()
}
