import { Encrypter } from "age-encryption";

// At its real cost, scrypt takes a second or two for each passphrase. The tests lower it from
// outside, so that the product has no switch that could weaken a user's passphrase.

const { setPassphrase } = Encrypter.prototype;
Encrypter.prototype.setPassphrase = function (passphrase) {
  this.setScryptWorkFactor(2);
  setPassphrase.call(this, passphrase);
};
