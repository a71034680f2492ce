// Package revocation tests revocation, and the end of the connections of a credential that is gone.
package revocation
