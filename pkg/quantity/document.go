package quantity

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"strings"

	yamlv2 "go.yaml.in/yaml/v2"
	"google.golang.org/protobuf/encoding/protowire"
	"k8s.io/apimachinery/pkg/runtime"
)

// A decoder parses every occurrence of a repeated field, and so each is checked.

func (l list) check(name, text string) error {
	if err := Check(text); err != nil {
		return fmt.Errorf("%s.%s[%.320s]: %w", l.section.name, l.field.name, name, err)
	}
	return nil
}

// CheckJSON checks an object, or a strategic merge patch for one.
func (f Fields) CheckJSON(data []byte) error {
	for _, l := range f {
		err := l.section.inJSON(data, func(section []byte) error {
			return l.field.inJSON(section, func(entries []byte) error {
				return eachMember(entries, func(name string, value []byte) error {
					var text string
					if json.Unmarshal(value, &text) != nil {
						text = string(value)
					}
					return l.check(name, text)
				})
			})
		})
		if err != nil {
			return err
		}
	}
	return nil
}

func (s step) inJSON(object []byte, visit func(value []byte) error) error {
	return eachMember(object, func(name string, value []byte) error {
		// A strategic merge patch merges a map under this directive like any other.
		if strings.TrimPrefix(name, "$deleteFromPrimitiveList/") != s.name {
			return nil
		}
		return visit(value)
	})
}

// eachMember visits nothing in a value that is no object.
func eachMember(object []byte, visit func(name string, value []byte) error) error {
	decoder := json.NewDecoder(bytes.NewReader(object))
	if opening, err := decoder.Token(); opening != json.Delim('{') {
		return err
	}
	for decoder.More() {
		name, err := decoder.Token()
		if err != nil {
			return err
		}
		var value json.RawMessage
		if err := decoder.Decode(&value); err != nil {
			return err
		}
		if err := visit(fmt.Sprint(name), value); err != nil {
			return err
		}
	}
	return nil
}

// CheckYAML reads with the parser that Kubernetes uses. It does not go by way of
// JSON, where chance decides which of the keys 1 and "1" remains.
func (f Fields) CheckYAML(data []byte) error {
	var document any
	if err := yamlv2.Unmarshal(data, &document); err != nil {
		return err
	}
	object, _ := document.(map[any]any)
	for _, l := range f {
		section, _ := object[l.section.name].(map[any]any)
		entries, _ := section[l.field.name].(map[any]any)
		for name, value := range entries {
			if err := l.check(fmt.Sprint(name), fmt.Sprint(value)); err != nil {
				return err
			}
		}
	}
	return nil
}

// CheckProtobuf checks an object in Kubernetes' envelope.
func (f Fields) CheckProtobuf(data []byte) error {
	var envelope runtime.Unknown
	if err := envelope.Unmarshal(bytes.TrimPrefix(data, []byte("k8s\x00"))); err != nil {
		return err
	}
	const key, value, text = 1, 2, 1
	for _, l := range f {
		err := eachField(envelope.Raw, []protowire.Number{l.section.number, l.field.number}, func(entry []byte) error {
			var name string
			if err := eachField(entry, []protowire.Number{key}, func(b []byte) error { name = string(b); return nil }); err != nil {
				return err
			}
			return eachField(entry, []protowire.Number{value, text}, func(b []byte) error { return l.check(name, string(b)) })
		})
		if err != nil {
			return err
		}
	}
	return nil
}

// eachField visits what lies at a path of field numbers. It refuses all that is
// malformed on the way, some of which Kubernetes' decoder would read on through.
func eachField(message []byte, path []protowire.Number, visit func([]byte) error) error {
	if len(path) == 0 {
		return visit(message)
	}
	for len(message) > 0 {
		number, wireType, length := protowire.ConsumeField(message)
		if length < 0 || (number == path[0] && wireType != protowire.BytesType) {
			return errors.New("the protobuf message is malformed")
		}
		if number == path[0] {
			_, _, tagLength := protowire.ConsumeTag(message)
			content, _ := protowire.ConsumeBytes(message[tagLength:])
			if err := eachField(content, path[1:], visit); err != nil {
				return err
			}
		}
		message = message[length:]
	}
	return nil
}
