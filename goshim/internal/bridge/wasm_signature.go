//go:build !tidepool_native

package bridge

import (
	"context"
	"crypto"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/elliptic"
	"crypto/rsa"
	_ "crypto/sha256" // for crypto.Hash
	_ "crypto/sha512"
	"crypto/x509"
	"math/big"
	"slices"

	"github.com/tetratelabs/wazero"
	"github.com/tetratelabs/wazero/api"
)

// verifier is arithmetic alone. The core has picked the key and the algorithm.
type verifier func(key, message, signature []byte) (isKey, isValid bool)

// verifiers is indexed by the core's number for each algorithm.
var verifiers = map[uint32]verifier{
	4: verifyRSA(crypto.SHA256, rsa.VerifyPKCS1v15),
	5: verifyRSA(crypto.SHA384, rsa.VerifyPKCS1v15),
	6: verifyRSA(crypto.SHA512, rsa.VerifyPKCS1v15),
	7: verifyRSA(crypto.SHA256, verifyPSS),
	8: verifyRSA(crypto.SHA384, verifyPSS),
	9: verifyRSA(crypto.SHA512, verifyPSS),

	10: verifyECDSA(crypto.SHA256, elliptic.P256()),
	11: verifyECDSA(crypto.SHA384, elliptic.P384()),
	12: verifyEd25519,
}

func exportVerifySignature(ctx context.Context, engine wazero.Runtime) error {
	i32 := []api.ValueType{api.ValueTypeI32}
	_, err := engine.NewHostModuleBuilder("tidepool").NewFunctionBuilder().
		WithGoModuleFunction(api.GoModuleFunc(verifySignature), slices.Repeat(i32, 7), i32).
		Export("verify_signature").Instantiate(ctx)
	return err
}

func verifySignature(_ context.Context, module api.Module, stack []uint64) {
	argument := func(index int) []byte {
		bytes, _ := module.Memory().Read(uint32(stack[index]), uint32(stack[index+1]))
		return bytes
	}
	result := int32(-1)
	if verify := verifiers[uint32(stack[0])]; verify != nil {
		switch isKey, isValid := verify(argument(1), argument(3), argument(5)); {
		case isKey && isValid:
			result = 1
		case isKey:
			result = 0
		}
	}
	stack[0] = api.EncodeI32(result)
}

func verifyRSA(hash crypto.Hash, verify func(*rsa.PublicKey, crypto.Hash, []byte, []byte) error) verifier {
	return func(der, message, signature []byte) (bool, bool) {
		key, err := x509.ParsePKCS1PublicKey(der)
		return err == nil, err == nil && verify(key, hash, digest(hash, message), signature) == nil
	}
}

// RFC 7518 fixes the salt's length; Go would otherwise take any.
func verifyPSS(key *rsa.PublicKey, hash crypto.Hash, digest, signature []byte) error {
	return rsa.VerifyPSS(key, hash, digest, signature, &rsa.PSSOptions{SaltLength: rsa.PSSSaltLengthEqualsHash})
}

func verifyECDSA(hash crypto.Hash, curve elliptic.Curve) verifier {
	size := curve.Params().BitSize / 8
	return func(point, message, signature []byte) (bool, bool) {
		key, err := ecdsa.ParseUncompressedPublicKey(curve, point)
		if err != nil || len(signature) != 2*size {
			return err == nil, false
		}
		r, s := new(big.Int).SetBytes(signature[:size]), new(big.Int).SetBytes(signature[size:])
		return true, ecdsa.Verify(key, digest(hash, message), r, s)
	}
}

func verifyEd25519(key, message, signature []byte) (bool, bool) {
	isKey := len(key) == ed25519.PublicKeySize
	return isKey, isKey && ed25519.Verify(key, message, signature)
}

func digest(hash crypto.Hash, message []byte) []byte {
	hasher := hash.New()
	hasher.Write(message)
	return hasher.Sum(nil)
}
