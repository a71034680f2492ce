// Package scopes tests scope maps, GraphQL and the admin token.
package scopes
