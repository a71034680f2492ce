package tidepool

import (
	"cmp"
	"errors"
	"fmt"
	"slices"

	"tidepool.test/auth/goshim/internal/bridge"
	"tidepool.test/auth/goshim/internal/expand"
	"tidepool.test/auth/goshim/internal/keysource"
	"tidepool.test/auth/goshim/internal/position"
)

func issuersOf(k bridge.Keyring) []string {
	all := slices.Clone(k.General.Issuers)
	for _, group := range k.ByIssuer {
		all = append(all, group.Issuers...)
	}
	return all
}

// keySetsOfAnyIssuer returns the URLs whose keys are held to no issuer.
func keySetsOfAnyIssuer(k bridge.Keyring) []string {
	if len(k.General.Issuers) > 0 {
		return nil
	}
	return k.General.URLs
}

func (a *App) resolveKeys(keys KeyOptions, links *bridge.Links) (spec bridge.Keyring, err error) {
	access, err := keys.access(keys.OIDC)
	if err != nil {
		return spec, err
	}
	if spec.General, err = a.resolveGroup(keys.Keys, access, links); err != nil {
		return spec, err
	}
	for _, issuer := range keys.Issuers {
		group, err := a.resolveIssuer(issuer, links)
		if err != nil {
			return spec, err
		}
		if issuer.isEmpty() {
			spec.General.Issuers = append(spec.General.Issuers, group.Issuers...)
		} else {
			spec.ByIssuer = append(spec.ByIssuer, group)
		}
	}
	for _, argument := range keys.OIDC {
		group, err := a.resolveProvider(argument, access, links)
		if err != nil {
			return spec, err
		}
		spec.ByIssuer = append(spec.ByIssuer, group)
	}
	return spec, nil
}

func (a *App) resolveIssuer(issuer Issuer, links *bridge.Links) (group bridge.KeyGroup, err error) {
	name, err := expand.Option("issuer", issuer.Name)
	if err != nil {
		return group, err
	}
	access, err := issuer.access(nil)
	if err != nil {
		return group, err
	}
	group, err = a.resolveGroup(issuer.Keys, access, links)
	group.Issuers = []string{name}
	return group, err
}

func (a *App) resolveProvider(argument string, access keysource.Access, links *bridge.Links) (group bridge.KeyGroup, err error) {
	url, err := expand.Option("oidc", argument)
	if err != nil {
		return group, err
	}
	provider, err := bridge.DescribeProvider(url)
	if err != nil {
		return group, position.Add("oidc", argument, fmt.Errorf("oidc %s: %w", keysource.Redact(argument), err))
	}
	source, err := a.source(keysource.OIDC, argument, access)
	if err != nil {
		return group, err
	}
	return bridge.KeyGroup{Issuers: []string{provider.Issuer}, Sets: []int{links.Add(source.Keys.Object)}}, nil
}

func (a *App) resolveGroup(keys Keys, access keysource.Access, links *bridge.Links) (group bridge.KeyGroup, err error) {
	for _, secret := range keys.Secrets {
		written := keysource.Secret(secret)
		key, err := written.Resolve(written.Option(), keysource.Demands{AllowWeak: keys.AllowWeakSecret}, a.log)
		if err != nil {
			return group, err
		}
		group.Secrets = append(group.Secrets, key)
	}
	for index, location := range slices.Concat(keys.PublicKeys, keys.JWKS) {
		kind, own := keysource.JWKS, access
		if index < len(keys.PublicKeys) {
			kind, own = keysource.PublicKey, keysource.Access{}
		}
		source, err := a.source(kind, location, own)
		if err != nil {
			return group, err
		}
		group.Sets = append(group.Sets, links.Add(source.Keys.Object))
		if kind == keysource.JWKS {
			group.URLs = append(group.URLs, source.Location())
		}
	}
	return group, nil
}

// access checks jwks_ca and jwks_bearer against the URLs beside them: the keys' own, and these.
func (k Keys) access(providers []string) (access keysource.Access, err error) {
	var urls []string
	for _, argument := range slices.Concat(k.JWKS, providers) {
		// A mistake in it is reported under its own option.
		url, _ := expand.Text(argument)
		urls = append(urls, url)
	}
	check := func(option string, err error) error {
		if len(urls) == 0 {
			err = errors.New("there is no jwks or oidc beside it; move it into the same block as that line")
		}
		if err == nil {
			return nil
		}
		return position.Add(option, "", fmt.Errorf("%s: %w", option, err))
	}
	if k.JWKSCA != "" {
		if access.Authorities, err = expand.Option("jwks_ca", k.JWKSCA); err != nil {
			return access, err
		}
		err = check("jwks_ca", access.CheckAuthorities())
	}
	if access.Bearer = k.JWKSBearer; access.Bearer != "" && err == nil {
		err = check("jwks_bearer", access.CheckBearer(urls))
	}
	return access, err
}

// source opens a file or URL once per config, however many blocks name it.
func (a *App) source(kind, argument string, access keysource.Access) (*keysource.Source, error) {
	location, err := expand.Option(kind, argument)
	if err != nil {
		return nil, err
	}
	id := keysource.ID{Kind: kind, Location: location, Access: access}
	if a.sources[id] == nil {
		source, err := keysource.Acquire(id)
		if err != nil {
			return nil, position.Add(kind, argument, fmt.Errorf("%s %s: %w", kind, cmp.Or(keysource.Redact(argument), `""`), err))
		}
		a.sources[id] = source
	}
	return a.sources[id], nil
}
