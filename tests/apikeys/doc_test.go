// Package apikeys tests API keys, their file and the commands that edit it.
package apikeys
