// Package limits tests limits on rates, concurrent requests and failed attempts.
package limits
