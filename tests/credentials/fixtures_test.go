// Package credentials tests identity providers, API keys, scope maps and revocation on the built binaries.
package credentials
