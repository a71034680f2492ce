package api

import (
	"bufio"
	"encoding/csv"
	"net/http"
	"net/url"
	"strconv"
	"strings"
	"unicode/utf8"

	"tidepool.test/auth/goshim/internal/accounts"
	"tidepool.test/auth/goshim/internal/bridge"
)

var usageColumns = []string{"day", "caller", "issuer", "model", "requests", "input_tokens", "cached_tokens", "output_tokens", "estimated_tokens"}

func (s *Server) usage(c call) (int, any, error) {
	query, err := singleValues(c.URL.RawQuery)
	if err != nil {
		return 0, nil, err
	}
	export, err := bridge.PlanExport(query)
	if err != nil {
		return 0, nil, err
	}
	source := s.Edge.Store.Accounts
	if !export.IsCSV {
		return http.StatusOK, listing(func(object *listWriter) error {
			return object.array("usage", func() error {
				return source.EachRow(export, func(row accounts.Row) error { return object.item(row) })
			})
		}), nil
	}
	return http.StatusOK, download{"text/csv; charset=utf-8", func(out *bufio.Writer) error {
		table := csv.NewWriter(out)
		// A failure comes back from each later Write.
		_ = table.Write(usageColumns)
		err := source.EachRow(export, func(row accounts.Row) error {
			cells := []string{row.Day, asText(row.Caller), asText(row.Issuer), asText(row.Model)}
			for _, count := range []int64{row.Requests, row.InputTokens, row.CachedTokens, row.OutputTokens, row.EstimatedTokens} {
				cells = append(cells, strconv.FormatInt(count, 10))
			}
			return table.Write(cells)
		})
		if err == nil {
			table.Flush()
		}
		return err
	}}, nil
}

// asText keeps a spreadsheet from running a cell as a formula.
func asText(cell string) string {
	if strings.IndexAny(strings.TrimSpace(cell), "=+-@") == 0 {
		return "'" + cell
	}
	return cell
}

// changeOwnAmount takes the action of a bridge.OwnAmountRequest.
func changeOwnAmount(action string) endpoint {
	return func(s *Server, c call) (int, any, error) {
		query, err := singleValues(c.URL.RawQuery)
		if err != nil {
			return 0, nil, err
		}
		request := bridge.OwnAmountRequest{Action: action, Who: c.PathValue("who"), Name: c.PathValue("name")}
		_, request.IsKnown = s.Edge.Limits[request.Name]
		request.Amounts = s.Edge.OwnAmounts[request.Name]
		for name, value := range query {
			if name != "issuer" {
				return 0, nil, apiError(http.StatusBadRequest, "bad_request", name+": the only parameter here is issuer")
			}
			request.Issuer = &value
		}
		if !utf8.ValidString(request.Who) {
			return 0, nil, apiError(http.StatusBadRequest, "bad_request", "WHO (the caller): write it as percent-encoded UTF-8")
		}
		plan, err := s.Edge.Store.Write(bridge.ChangeOwnAmount(s.Edge.Object, request, c.body), nil)
		if err != nil || plan.Status == http.StatusNoContent {
			return plan.Status, nil, err
		}
		return plan.Status, plan.Answer, nil
	}
}

// singleValues passes nothing over, since a filter that is ignored would put the wrong rows on an invoice.
func singleValues(rawQuery string) (map[string]string, error) {
	query, err := url.ParseQuery(rawQuery)
	if err != nil {
		return nil, apiError(http.StatusBadRequest, "bad_request", "the query cannot be read; percent-encode its values")
	}
	single := map[string]string{}
	for name, values := range query {
		if len(values) != 1 || !utf8.ValidString(values[0]) {
			return nil, apiError(http.StatusBadRequest, "bad_request", name+": give it once, as percent-encoded UTF-8")
		}
		single[name] = values[0]
	}
	return single, nil
}
