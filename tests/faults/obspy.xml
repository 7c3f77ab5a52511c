<?xml version='1.0' encoding='utf-8'?>
<q:quakeml xmlns="http://quakeml.org/xmlns/bed/1.2" xmlns:q="http://quakeml.org/xmlns/quakeml/1.2">
  <eventParameters publicID="smi:example/catalog">
    <event publicID="smi:example/event/0">
      <preferredOriginID>smi:example/origin/0</preferredOriginID>
      <preferredMagnitudeID>smi:example/magnitude/0</preferredMagnitudeID>
      <type>earthquake</type>
      <creationInfo>
        <creationTime>2021-01-01T00:00:00.000000Z</creationTime>
      </creationInfo>
      <origin publicID="smi:example/first-origin/0">
        <time>
          <value>2020-01-02T05:59:30.000000Z</value>
        </time>
        <latitude>
          <value>0.0</value>
        </latitude>
        <longitude>
          <value>0.0</value>
        </longitude>
      </origin>
      <origin publicID="smi:example/origin/0">
        <time>
          <value>2020-01-02T06:00:00.000000Z</value>
        </time>
        <latitude>
          <value>35.5</value>
        </latitude>
        <longitude>
          <value>140.0</value>
        </longitude>
        <depth>
          <value>10000.0</value>
        </depth>
      </origin>
      <magnitude publicID="smi:example/first-magnitude/0">
        <mag>
          <value>1.0</value>
        </mag>
      </magnitude>
      <magnitude publicID="smi:example/magnitude/0">
        <mag>
          <value>4.0</value>
        </mag>
        <type>Mw</type>
      </magnitude>
      <pick publicID="smi:example/pick/0">
        <time>
          <value>2020-01-02T06:00:09.000000Z</value>
        </time>
        <waveformID networkCode="XX" stationCode="AAA"></waveformID>
      </pick>
    </event>
    <event publicID="smi:example/event/1">
      <preferredOriginID>smi:example/origin/1</preferredOriginID>
      <preferredMagnitudeID>smi:example/magnitude/1</preferredMagnitudeID>
      <type>earthquake</type>
      <creationInfo>
        <creationTime>2021-01-01T00:00:00.000000Z</creationTime>
      </creationInfo>
      <origin publicID="smi:example/first-origin/1">
        <time>
          <value>2020-01-03T17:59:30.000000Z</value>
        </time>
        <latitude>
          <value>0.0</value>
        </latitude>
        <longitude>
          <value>0.0</value>
        </longitude>
      </origin>
      <origin publicID="smi:example/origin/1">
        <time>
          <value>2020-01-03T18:00:00.000000Z</value>
        </time>
        <latitude>
          <value>36.5</value>
        </latitude>
        <longitude>
          <value>141.0</value>
        </longitude>
        <depth>
          <value>10000.0</value>
        </depth>
      </origin>
      <magnitude publicID="smi:example/first-magnitude/1">
        <mag>
          <value>1.0</value>
        </mag>
      </magnitude>
      <magnitude publicID="smi:example/magnitude/1">
        <mag>
          <value>4.5</value>
        </mag>
        <type>Mw</type>
      </magnitude>
      <pick publicID="smi:example/pick/1">
        <time>
          <value>2020-01-03T18:00:09.000000Z</value>
        </time>
        <waveformID networkCode="XX" stationCode="AAA"></waveformID>
      </pick>
    </event>
    <event publicID="smi:example/event/2">
      <preferredOriginID>smi:example/origin/2</preferredOriginID>
      <preferredMagnitudeID>smi:example/magnitude/2</preferredMagnitudeID>
      <type>earthquake</type>
      <creationInfo>
        <creationTime>2021-01-01T00:00:00.000000Z</creationTime>
      </creationInfo>
      <origin publicID="smi:example/first-origin/2">
        <time>
          <value>2020-01-06T05:59:30.000000Z</value>
        </time>
        <latitude>
          <value>0.0</value>
        </latitude>
        <longitude>
          <value>0.0</value>
        </longitude>
      </origin>
      <origin publicID="smi:example/origin/2">
        <time>
          <value>2020-01-06T06:00:00.000000Z</value>
        </time>
        <latitude>
          <value>37.5</value>
        </latitude>
        <longitude>
          <value>142.0</value>
        </longitude>
        <depth>
          <value>10000.0</value>
        </depth>
      </origin>
      <magnitude publicID="smi:example/first-magnitude/2">
        <mag>
          <value>1.0</value>
        </mag>
      </magnitude>
      <magnitude publicID="smi:example/magnitude/2">
        <mag>
          <value>5.0</value>
        </mag>
        <type>Mw</type>
      </magnitude>
      <pick publicID="smi:example/pick/2">
        <time>
          <value>2020-01-06T06:00:09.000000Z</value>
        </time>
        <waveformID networkCode="XX" stationCode="AAA"></waveformID>
      </pick>
    </event>
  </eventParameters>
</q:quakeml>
