// Package metering tests `meter`, allowances in tokens and /usage, in front of a stand-in for a model server.
package metering
