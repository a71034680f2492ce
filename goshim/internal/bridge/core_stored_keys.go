package bridge

import (
	"encoding/json"
	"time"

	"tidepool.test/auth/goshim/internal/store/record"
)

// StoredKey is a key that the API has made, as the API shows it.
type StoredKey struct {
	ID       string          `json:"id"`
	Name     string          `json:"name"`
	Audience []string        `json:"audience"`
	Scopes   []string        `json:"scopes"`
	Created  string          `json:"created"`
	Expires  *string         `json:"expires"`
	Expired  bool            `json:"expired"`
	Limit    *string         `json:"limit"`
	Models   []string        `json:"models"`
	Meta     json.RawMessage `json:"meta"`
	LastUsed *time.Time      `json:"last_used"`
	// Key is set only in the answer to the call that has made it.
	Key string `json:"key,omitempty"`
}

// KeyReader returns the record of the key that a write is about, if there is one.
type KeyReader func() ([]record.Record, error)

// GenerateKey returns the text of a new API key.
func GenerateKey() (string, error) {
	return run[string](command{name: "generate_key", args: members{"random": [24]byte(random(24))}})
}

// CreateKey is the write of POST /keys. The Name of its plan, and of the next three's, is the id to answer with.
func (r Revocations) CreateKey(key string, body []byte) Write {
	return Write{r.Object, command{name: "plan_stored_key", args: members{"create": members{"key": key}}, data: body}}
}

// PatchKey is the write of PATCH /keys/ID.
func (r Revocations) PatchKey(read KeyReader, body []byte) Write {
	return Write{r.Object, command{name: "plan_stored_key", data: body, readArgs: func() (any, error) {
		own, err := read()
		return members{"patch": members{"own": own}}, err
	}}}
}

// RotateKey is the write of POST /keys/ID/rotate.
func (r Revocations) RotateKey(read KeyReader, key string, body []byte) Write {
	return Write{r.Object, command{name: "plan_stored_key", data: body, readArgs: func() (any, error) {
		own, err := read()
		return members{"rotate": members{"own": own, "key": key}}, err
	}}}
}

// DeleteKey is the write of DELETE /keys/ID.
func (r Revocations) DeleteKey(id string) Write {
	return Write{r.Object, command{name: "plan_stored_key", args: members{"delete": members{"id": id}}}}
}

// KeyIDs are those of all stored keys or, with a name, of that name's. They go by name, and then oldest first.
func (r Revocations) KeyIDs(name *string) ([]string, error) {
	return run[[]string](command{name: "list_stored_keys", args: members{"name": name}}, r.Object)
}

// ShowKeys leaves out the keys that have been ended, and leaves LastUsed to the caller.
func (r Revocations) ShowKeys(records []record.Record) ([]StoredKey, error) {
	return run[[]StoredKey](withJSON("show_stored_keys", records), r.Object)
}
