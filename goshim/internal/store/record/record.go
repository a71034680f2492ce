// Package record is what the disk and Redis both hold.
package record

import "encoding/json"

// Record is one stored value, as the core plans and applies it.
type Record struct {
	Key string `json:"key"`
	// Stamp rises with each write of the key.
	Stamp int64 `json:"stamp"`
	// Value is absent if the record is a deletion.
	Value json.RawMessage `json:"value,omitempty"`
}

// IsDeletion reports whether the record removes its key.
func (r Record) IsDeletion() bool { return len(r.Value) == 0 || string(r.Value) == "null" }

// Usage is a route's traffic.
type Usage struct {
	BytesIn  int64 `json:"bytes_in"`
	BytesOut int64 `json:"bytes_out"`
	// LastActivity is in nanoseconds since the epoch.
	LastActivity int64 `json:"last_activity"`
}

// Plus adds two stretches of traffic together.
func (u Usage) Plus(more Usage) Usage {
	return Usage{u.BytesIn + more.BytesIn, u.BytesOut + more.BytesOut, max(u.LastActivity, more.LastActivity)}
}

// Addition is what one reading of a gateway's adds to a route's traffic.
type Addition struct {
	Route    string          `json:"route"`
	BytesIn  int64           `json:"bytes_in"`
	BytesOut int64           `json:"bytes_out"`
	Reading  json.RawMessage `json:"reading"`
}

// The start of each kind of record's key.
const (
	RoutePrefix      = "route/"
	RevocationPrefix = "revocation/"
	BanPrefix        = "ban/"
	WithdrawalPrefix = "withdrawal/"
	BoundPrefix      = "bound/"
	SharePrefix      = "share/"
	SignInPrefix     = "sign_in/"
	AmountPrefix     = "amount/"
	ResetPrefix      = "reset/"
	APIKeyPrefix     = "api_key/"
	APIKeyEndPrefix  = "api_key_end/"
)

// WatermarkKey is that of the record which says up to when a Redis has forgotten deletions.
const WatermarkKey = "watermark/deletions"

// GatePrefixes start the keys of all that the gates' revocations hold.
var GatePrefixes = []string{RevocationPrefix, BanPrefix, WithdrawalPrefix, BoundPrefix, SignInPrefix, APIKeyEndPrefix, APIKeyPrefix, AmountPrefix, ResetPrefix}

// TablePrefixes start the keys of all that the route table holds.
var TablePrefixes = []string{BoundPrefix, RoutePrefix, SharePrefix, "reservation/", "resting/", "gateway/"}
