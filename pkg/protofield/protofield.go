// Package protofield looks into an encoded protobuf message without decoding it.
package protofield

import "google.golang.org/protobuf/encoding/protowire"

// Find finds the first length-delimited field with a number.
func Find(message []byte, wanted protowire.Number) ([]byte, bool) {
	for len(message) > 0 {
		number, kind, tagLength := protowire.ConsumeTag(message)
		if tagLength < 0 {
			break
		}
		message = message[tagLength:]
		if number == wanted && kind == protowire.BytesType {
			value, length := protowire.ConsumeBytes(message)
			return value, length >= 0
		}
		length := protowire.ConsumeFieldValue(number, kind, message)
		if length < 0 {
			break
		}
		message = message[length:]
	}
	return nil, false
}
