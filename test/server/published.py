"""The Python side of the published protocol, with PyNaCl and requests alone."""

import sys

import requests
from nacl.public import PrivateKey, SealedBox
from nacl.signing import SigningKey, VerifyKey

step, server, seed, *rest = sys.argv[1:]
owner = SigningKey(bytes.fromhex(seed))


def download(name, file):
    response = requests.get(f"{server}/{name}/{file}")
    response.raise_for_status()
    return response.content


def sealed_box():
    published = VerifyKey(download("funштraße", "key"))
    box = SealedBox(published.to_curve25519_public_key()).encrypt(b"meet at noon")
    print(SealedBox(owner.to_curve25519_private_key()).decrypt(box).decode())


def second_key():
    both = download("funштraße", "key") + PrivateKey.generate().public_key.encode()
    response = requests.post(f"{server}/FUNШтraße/key", data=bytes(owner.sign(both)))
    print(response.status_code, download("funштraße", "key") == both, len(both))


def address(source, published):
    session = requests.Session()
    pool = requests.urllib3.PoolManager(source_address=(source, 0))
    session.adapters["https://"].poolmanager = pool
    body = owner.sign(f"{published}\na note\n".encode())
    print(session.request("POST", f"{server}/funштraße/gua", data=body).status_code)


def delete(name, file):
    url = f"{server}/{name}/{file}"
    response = requests.request("DELETE", url, data=bytes(owner.sign(download(name, file))))
    print(response.status_code, requests.get(url).status_code)


globals()[step](*rest)
