// Package apps tests what apps need of a route: prefixes, gRPC and HTTPS ports, and the manual's recipes.
package apps
