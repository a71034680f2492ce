package bridge

import (
	"encoding/json"
	"slices"

	"tidepool.test/auth/goshim/internal/store/record"
)

// Mint answers POST /tokens/mint.
func Mint(edge *Object, body []byte) (json.RawMessage, error) {
	return run[json.RawMessage](command{name: "mint", args: members{"random": [12]byte(random(12))}, data: body}, edge)
}

// MintForRoute answers POST /tokens/route.
func MintForRoute(edge *Object, body []byte) (json.RawMessage, error) {
	return run[json.RawMessage](command{name: "mint_for_route", args: members{"random": [12]byte(random(12))}, data: body}, edge)
}

// Explain answers POST /tokens/explain.
func Explain(edge *Object, auths []*Object, body []byte) (json.RawMessage, error) {
	return run[json.RawMessage](command{name: "explain", data: body}, append([]*Object{edge}, auths...)...)
}

// Unrevoked says what a revocation leaves working, and what would end it. keyFiles is by file name.
func Unrevoked(edge *Object, auths []*Object, keyFiles map[string]Keys, body []byte) ([]string, error) {
	names, links := []string{}, []*Object{edge}
	for name, keys := range keyFiles {
		names, links = append(names, name), append(links, keys.Object)
	}
	return run[[]string](command{name: "unrevoked", args: members{"key_files": names}, data: body}, slices.Concat(links, auths)...)
}

// Revocations has the revocations, the bounds of deleted names, and the stored keys.
type Revocations struct{ *Object }

// OpenRevocations makes an empty set, with a copy beside each copy of the gates.
func OpenRevocations() (Revocations, error) {
	object, err := SharedPool().open("revocations", members{})
	return Revocations{object}, err
}

// Apply puts stored records into force in every copy.
func (r Revocations) Apply(records []record.Record) error {
	return r.change(withJSON("apply", records), nil, nil)
}

// Count is the number of values that are revoked.
func (r Revocations) Count() (int, error) {
	return run[int](command{name: "count_revocations"}, r.Object)
}

// List is the array of GET /revocations.
func (r Revocations) List() (json.RawMessage, error) {
	return run[json.RawMessage](command{name: "list_revocations"}, r.Object)
}

// LatestIssue is the time up to which the deletion of a route must end credentials. Each copy knows
// only of those that it has seen, so all are asked.
func (r Revocations) LatestIssue(name string) (int64, error) {
	return r.latest(command{name: "latest_issue", args: members{"name": name}})
}

// Revoke is the write of POST /revocations.
func (r Revocations) Revoke(body []byte) (Write, error) {
	latest, err := r.latest(command{name: "latest_issue", data: body})
	args := members{"latest_issue": latest, "random": [4]byte(random(4))}
	return Write{r.Object, command{name: "plan_revocation", args: args, data: body}}, err
}

// Withdraw is the write of DELETE /revocations. Its plan's warnings are for the caller.
func (r Revocations) Withdraw(claim, value string) Write {
	return Write{r.Object, withJSON("plan_withdrawal", map[string]string{claim: value})}
}

// DropLapsed deletes up to 1,000 revocations that ended over 30 days ago.
func (r Revocations) DropLapsed() Write {
	return Write{r.Object, command{name: "plan_lapsed_revocations"}}
}
