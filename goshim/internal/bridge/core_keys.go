package bridge

import (
	"encoding/json"
	"time"
)

// Keyring is a config's or a block's keys, with secrets read, and files and URLs as links.
type Keyring struct {
	General  KeyGroup   `json:"general"`
	ByIssuer []KeyGroup `json:"by_issuer,omitempty"`
}

// KeyGroup is keys that are held to the same issuers.
type KeyGroup struct {
	Issuers []string `json:"issuers,omitempty"`
	Secrets [][]byte `json:"secrets,omitempty"`
	Sets    []int    `json:"sets,omitempty"`
	// URLs are those of its remote sets.
	URLs []string `json:"-"`
}

// Keys are those of one file or URL. There are none until a load.
type Keys struct{ *Object }

// OpenKeySet is for signing keys from a file or URL. origin is public_key, jwks or generated.
func OpenKeySet(origin, location string) (Keys, error) {
	object, err := SharedPool().open("key_set", members{"origin": origin, "name": location})
	return Keys{object}, err
}

// OpenAPIKeys is for a file of API keys.
func OpenAPIKeys() (Keys, error) {
	object, err := SharedPool().open("api_keys", members{})
	return Keys{object}, err
}

// Loaded is the account of a document that is in force. With a Problem, some of its keys are refused.
type Loaded struct {
	Keys     int      `json:"keys"`
	Warnings []string `json:"warnings"`
	Problem  string   `json:"problem"`
}

// Load replaces the keys with a document's. On an error the old ones stay.
func (k Keys) Load(document []byte) (Loaded, error) {
	return k.replace(command{name: "load", data: document})
}

// LoadEdit is Load for a document that has changed since the config loaded, and may have a Problem.
func (k Keys) LoadEdit(document []byte) (Loaded, error) {
	return k.replace(command{name: "load_edit", data: document})
}

// LoadUnreadable ends the keys that a document which LoadEdit has refused no longer shows.
func (k Keys) LoadUnreadable(document []byte) (loaded Loaded, err error) {
	narrow := command{name: "load_unreadable", data: document}.compressed()
	err = k.change(narrow, &loaded, func() {
		if sharedInstance == nil {
			load := k.lastLoad
			k.SetRestore(func(fresh Fresh) error {
				if err := fresh.run(load); err != nil {
					return err
				}
				return fresh.run(narrow)
			})
		}
	})
	return loaded, err
}

func (k Keys) replace(load command) (loaded Loaded, err error) {
	if load = load.compressed(); load.fullSize > 0 {
		// Or an instance would hold the old keys, the new ones and the file.
		load.makeRoom = &command{name: "load", data: []byte("{}")}
	}
	err = k.change(load, &loaded, func() {
		// The native library never has to make a new copy, so it need not keep the document.
		if sharedInstance == nil {
			k.lastLoad = load
			k.SetRestore(func(fresh Fresh) error { return fresh.run(load) })
		}
	})
	return loaded, err
}

// Secret is an HMAC key's text, in the pieces that its variables and files gave.
type Secret struct {
	// Form is empty for text, or else base64 or derived.
	Form      string   `json:"form,omitempty"`
	Pieces    [][]byte `json:"pieces"`
	Label     string   `json:"label"`
	AllowWeak bool     `json:"allow_weak"`
	// IsAdminToken lowers the least length.
	IsAdminToken bool `json:"is_admin_token"`
}

// ReadSecret returns the key. A short one fails, unless AllowWeak.
func ReadSecret(secret Secret) (key []byte, warning string, err error) {
	read, err := run[struct {
		Key     []byte
		Warning string
	}](command{name: "read_secret", args: secret})
	return read.Key, read.Warning, err
}

// NewSecretFile returns the text of a secret.json with a new secret.
func NewSecretFile() (string, error) {
	return run[string](command{name: "new_secret_file", args: members{"random": random(64)}})
}

// Provider is what the URL of an oidc option stands for.
type Provider struct {
	Issuer      string `json:"issuer"`
	DocumentURL string `json:"document_url"`
}

// DescribeProvider also checks the URL.
func DescribeProvider(url string) (Provider, error) {
	return run[Provider](command{name: "describe_provider", args: url})
}

// ReadDiscovery returns the URL of the key set that a provider's document names.
func ReadDiscovery(providerURL string, document []byte) (string, error) {
	return run[string](command{name: "read_discovery", args: providerURL, data: document})
}

// RefreshAfter is how long a key set that came with these headers is fresh.
func RefreshAfter(cacheControl, age string) (time.Duration, error) {
	return run[time.Duration](command{name: "refresh_after", args: members{"cache_control": cacheControl, "age": age}})
}

// RetryAfter is how long to leave a provider alone that has asked for so many seconds.
func RetryAfter(seconds int64, hasKeys bool) (time.Duration, error) {
	return run[time.Duration](command{name: "retry_after", args: members{"seconds": seconds, "has_keys": hasKeys}})
}

// KeyEdit is a change to a file of API keys.
type KeyEdit struct {
	// Action is add, rotate or revoke.
	Action   string   `json:"action"`
	Name     string   `json:"name"`
	Scopes   []string `json:"scopes,omitempty"`
	Audience []string `json:"audience,omitempty"`
	Expires  string   `json:"expires,omitempty"`
	Limit    string   `json:"limit,omitempty"`
	Models   []string `json:"models,omitempty"`
	// Grace is for rotate, which needs it.
	Grace string `json:"grace,omitempty"`
	// Random is set by EditKeyFile.
	Random [24]byte `json:"random"`
}

// EditKeyFile returns the file's new text, and the new key if the edit makes one.
func EditKeyFile(edit KeyEdit, content []byte) (file, key string, err error) {
	edit.Random = [24]byte(random(24))
	edited, err := run[struct{ File, Key string }](command{name: "edit_key_file", args: edit, data: content})
	return edited.File, edited.Key, err
}

// ListedKey is an API key as `keys list` shows it.
type ListedKey struct {
	ID       string          `json:"id"`
	Name     string          `json:"name"`
	Scopes   []string        `json:"scopes"`
	Audience []string        `json:"audience,omitempty"`
	Created  string          `json:"created,omitempty"`
	Expires  string          `json:"expires,omitempty"`
	Expired  bool            `json:"expired"`
	Limit    string          `json:"limit,omitempty"`
	Models   []string        `json:"models,omitempty"`
	Meta     json.RawMessage `json:"meta,omitempty"`
	LastUsed string          `json:"last_used,omitempty"`
}

// ListKeyFile leaves LastUsed to the caller.
func ListKeyFile(content []byte) ([]ListedKey, error) {
	return run[[]ListedKey](command{name: "list_key_file", data: content})
}
