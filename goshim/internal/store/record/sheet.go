package record

import "strings"

// The start of each kind of Sheet's name. A day or a month follows.
const (
	QuotaSheets = "quota/"
	UsageSheets = "usage/"
)

// Sheet is some of the counts of one day's usage, or of one period's quotas.
type Sheet struct {
	Name string `json:"name"`
	// Expires is in seconds since the epoch.
	Expires int64              `json:"expires"`
	Rows    map[string][]int64 `json:"rows"`
	// Version counts this node's writes to it, so that a Redis which has missed one is noticed.
	Version uint64 `json:"-"`
}

// Own picks those of a row's counts that this node has made. A quota's row goes on with the other nodes' total.
func (s Sheet) Own(counts []int64) []int64 {
	if strings.HasPrefix(s.Name, QuotaSheets) {
		return counts[:1]
	}
	return counts
}

// AddCounts adds more to sums, which it lengthens if it must.
func AddCounts(sums, more []int64) []int64 {
	sums = append(sums, make([]int64, max(0, len(more)-len(sums)))...)
	for index, count := range more {
		sums[index] += count
	}
	return sums
}
