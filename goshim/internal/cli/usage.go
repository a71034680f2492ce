package cli

import (
	"cmp"
	"encoding/json"
	"errors"
	"io"
	"net/http"
	"net/url"
	"strconv"
	"time"

	"github.com/spf13/cobra"

	"tidepool.test/auth/goshim/internal/accounts"
)

func usageCommand(server *server) *cobra.Command {
	var from, to, caller string
	var asCSV, asJSON bool
	command := &cobra.Command{
		Use:   "usage [--from DATE] [--to DATE] [--caller WHO] [--csv|--json]",
		Short: "Shows each caller's requests and tokens, by day and model",
		Args:  cobra.NoArgs,
		RunE: func(command *cobra.Command, _ []string) error {
			to = cmp.Or(to, time.Now().UTC().Format(time.DateOnly))
			last, err := time.Parse(time.DateOnly, to)
			if err != nil {
				return errors.New("--to: it is no day; write it as 2027-01-31")
			}
			query := url.Values{"from": {cmp.Or(from, last.Format("2006-01")+"-01")}, "to": {to}}
			if command.Flags().Changed("caller") {
				query.Set("caller", caller)
			}
			if asCSV {
				query.Set("format", "csv")
			}
			answer, err := server.Open(http.MethodGet, "/usage?"+query.Encode(), nil)
			if err != nil {
				return err
			}
			defer func() { _ = answer.Close() }()
			if asCSV || asJSON {
				// The server has left no control character in it.
				_, err := io.Copy(command.OutOrStdout(), answer)
				return err
			}
			return printUsage(command.OutOrStdout(), answer)
		},
	}
	flags := command.Flags()
	flags.StringVar(&from, "from", "", "The first day, such as 2027-01-01. Default: the first of the last day's month")
	flags.StringVar(&to, "to", "", "The last day. Default: today, in UTC")
	flags.StringVar(&caller, "caller", "", "Only this user:ID or key:NAME")
	flags.BoolVar(&asCSV, "csv", false, "Print CSV")
	flags.BoolVar(&asJSON, "json", false, "Print JSON")
	command.MarkFlagsMutuallyExclusive("csv", "json")
	return command
}

func printUsage(out io.Writer, answer io.Reader) error {
	var all struct{ Usage []accounts.Row }
	if err := json.NewDecoder(answer).Decode(&all); err != nil {
		return err
	}
	table := [][]string{{"DAY", "CALLER", "ISSUER", "MODEL", "REQUESTS", "INPUT", "CACHED", "OUTPUT", "ESTIMATED"}}
	for _, row := range all.Usage {
		cells := []string{row.Day, row.Caller, row.Issuer, row.Model}
		for _, count := range []int64{row.Requests, row.InputTokens, row.CachedTokens, row.OutputTokens, row.EstimatedTokens} {
			cells = append(cells, strconv.FormatInt(count, 10))
		}
		table = append(table, cells)
	}
	return printTable(out, table)
}
